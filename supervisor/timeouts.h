#ifndef PSA_SUPERVISOR_TIMEOUTS_H_
#define PSA_SUPERVISOR_TIMEOUTS_H_

#include <chrono>

namespace psa::supervisor {

// The time limits on which a worker and its supervisor must agree.
struct Timeouts {
  using Duration = std::chrono::steady_clock::duration;

  Duration step() const { return FromSeconds(step_seconds); }
  Duration drain() const { return FromSeconds(drain_seconds); }
  static Duration FromSeconds(double seconds) {
    return std::chrono::ceil<Duration>(std::chrono::duration<double>(seconds));
  }

  double step_seconds = 120;
  double drain_seconds = 30;
};

}  // namespace psa::supervisor

#endif  // PSA_SUPERVISOR_TIMEOUTS_H_
