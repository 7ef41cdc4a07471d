#ifndef PSA_SCHEDULER_LISTENER_H_
#define PSA_SCHEDULER_LISTENER_H_

#include <chrono>

namespace psa::scheduler {

// How long a listener that stops lets its last replies take to leave.
inline constexpr std::chrono::milliseconds kShutdownGrace{250};

// A server on one address. Destroying it closes its connections and joins its
// threads.
class Listener {
 public:
  virtual ~Listener() = default;

  // The TCP port, which the system chose if 0 was asked for.
  virtual int port() const = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_LISTENER_H_
