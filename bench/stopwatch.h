#ifndef PSA_BENCH_STOPWATCH_H_
#define PSA_BENCH_STOPWATCH_H_

#include <chrono>

namespace psa::bench {

// Runs from its construction.
class Stopwatch {
 public:
  double Seconds() const {
    return std::chrono::duration<double>(Clock::now() - start_).count();
  }

 private:
  using Clock = std::chrono::steady_clock;

  Clock::time_point start_ = Clock::now();
};

}  // namespace psa::bench

#endif  // PSA_BENCH_STOPWATCH_H_
