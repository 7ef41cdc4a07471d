#ifndef PSA_BENCH_SPEED_BANDWIDTH_H_
#define PSA_BENCH_SPEED_BANDWIDTH_H_

namespace psa::bench {

// The bytes a second that `threads` threads can read from RAM together: the
// best of several sequential passes over more memory than caches hold. Takes
// about a second.
double MeasureReadBandwidth(int threads);

}  // namespace psa::bench

#endif  // PSA_BENCH_SPEED_BANDWIDTH_H_
