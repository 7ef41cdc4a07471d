#ifndef PSA_SUPERVISOR_BACKOFF_H_
#define PSA_SUPERVISOR_BACKOFF_H_

#include <algorithm>
#include <chrono>

namespace psa::supervisor {

// How long a dead process waits for its restart. One that keeps dying waits
// ever longer, up to a bound well within the time that requests wait for it.
class Backoff {
 public:
  using Duration = std::chrono::steady_clock::duration;

  static constexpr Duration kFirst = std::chrono::milliseconds(100);
  static constexpr Duration kLongest = std::chrono::seconds(10);
  // A process that has served for this long starts again from kFirst.
  static constexpr Duration kResetAfter = std::chrono::seconds(30);

  // `served` is for how long the process had been ready when it died.
  Duration Next(Duration served) {
    if (served >= kResetAfter) next_ = kFirst;
    const Duration delay = next_;
    next_ = std::min(2 * next_, kLongest);
    return delay;
  }

 private:
  Duration next_ = kFirst;
};

}  // namespace psa::supervisor

#endif  // PSA_SUPERVISOR_BACKOFF_H_
