// A worker's or a kvstore's side of the contract with its supervisor.

#ifndef PSA_SUPERVISOR_HEARTBEAT_H_
#define PSA_SUPERVISOR_HEARTBEAT_H_

#include <chrono>
#include <condition_variable>
#include <mutex>
#include <string>
#include <thread>

#include "absl/status/status.h"
#include "cli/flags/command.h"
#include "cli/flags/log_flags.h"

namespace psa::supervisor {

// The lines that a child writes to --ready-fd. A worker is loaded while it
// looks for its scheduler, and serving once that has taken it.
inline constexpr char kLoaded[] = "loaded";
inline constexpr char kServing[] = "serving";

inline constexpr std::chrono::seconds kHeartbeatPeriod{1};

// The exit status of a worker that gives up on a step.
inline constexpr int kHungExitStatus = 3;

struct SupervisedFlags {
  // Adds --ready-fd, --metrics-socket and the log's flags.
  void AddTo(cli::Command& command);

  // Checks the flags and sets up the log.
  absl::Status Apply(absl::string_view process) const;

  int ready_fd = -1;
  std::string metrics_socket;
  cli::LogFlags log;
};

// Tells the supervisor this process's state at each change, and again each
// period, so that silence means that the process is frozen.
class Heartbeat {
 public:
  // Does nothing if `fd` is -1.
  explicit Heartbeat(int fd);

  // `state` is kLoaded or kServing. Thread-safe.
  void Report(const char* state);

 private:
  void Beat() const;

  const int fd_;
  std::mutex mutex_;
  std::condition_variable_any stopped_;
  const char* state_ = nullptr;
  std::jthread thread_;
};

}  // namespace psa::supervisor

#endif  // PSA_SUPERVISOR_HEARTBEAT_H_
