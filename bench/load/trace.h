#ifndef PSA_BENCH_LOAD_TRACE_H_
#define PSA_BENCH_LOAD_TRACE_H_

#include <cstdint>
#include <vector>

namespace psa::bench {

struct Arrival {
  // At one request a second. Divide by the rate for any other, so that every
  // rate replays the same requests in the same pattern.
  double seconds = 0;
  int dataset = 0;
  int document = 0;
};

// `requests` Poisson arrivals, the first at 0, scaled so that their mean gap is
// exactly one second. Each is as likely to draw from one dataset as another;
// `documents` holds their sizes. A seed gives the same trace on any machine.
std::vector<Arrival> MakeTrace(const std::vector<int>& documents, int requests,
                               uint64_t seed);

}  // namespace psa::bench

#endif  // PSA_BENCH_LOAD_TRACE_H_
