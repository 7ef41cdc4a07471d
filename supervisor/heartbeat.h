// A worker's or a kvstore's side of the contract with its supervisor.

#ifndef PSA_SUPERVISOR_HEARTBEAT_H_
#define PSA_SUPERVISOR_HEARTBEAT_H_

#include <chrono>
#include <thread>

#include "base/mutex.h"

namespace psa::supervisor {

// The lines that a child writes to --ready-fd. A worker is loaded while it
// looks for its scheduler, and serving once that has taken it.
inline constexpr char kLoaded[] = "loaded";
inline constexpr char kServing[] = "serving";

inline constexpr std::chrono::seconds kHeartbeatPeriod{1};

// The exit status of a worker that gives up on a step.
inline constexpr int kHungExitStatus = 3;

// Tells the supervisor this process's state at each change, and again each
// period, so that silence means that the process is frozen.
class Heartbeat {
 public:
  // Does nothing if `fd` is -1.
  explicit Heartbeat(int fd);

  // `state` is kLoaded or kServing. Thread-safe.
  void Report(const char* state);

 private:
  void Beat() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const int fd_;
  Mutex mutex_;
  CondVar stopped_;
  const char* state_ ABSL_GUARDED_BY(mutex_) = nullptr;
  std::jthread thread_;
};

}  // namespace psa::supervisor

#endif  // PSA_SUPERVISOR_HEARTBEAT_H_
