#include "supervisor/heartbeat.h"

#include <fcntl.h>

#include <cstdio>

#include "base/status_macros.h"

namespace psa::supervisor {

void SupervisedFlags::AddTo(cli::Command& command) {
  command.AddFlag("ready-fd", &ready_fd,
                  "A descriptor that is told this process's state each second");
  command.AddFlag("metrics-socket", &metrics_socket,
                  "An abstract Unix socket on which to give out metrics");
  log.AddTo(command);
}

absl::Status SupervisedFlags::Apply(absl::string_view process) const {
  PSA_RETURN_IF_ERROR(log.Apply(process));
  if (ready_fd >= 0 && fcntl(ready_fd, F_GETFD) == -1)
    return absl::InvalidArgumentError("--ready-fd is not an open descriptor");
  return absl::OkStatus();
}

Heartbeat::Heartbeat(int fd) : fd_(fd) {
  if (fd_ < 0) return;
  thread_ = std::jthread([this](const std::stop_token& stop) {
    std::unique_lock lock(mutex_);
    while (!stopped_.wait_for(lock, stop, kHeartbeatPeriod,
                              [&stop] { return stop.stop_requested(); })) {
      Beat();
    }
  });
}

void Heartbeat::Report(const char* state) {
  const std::lock_guard lock(mutex_);
  state_ = state;
  Beat();
}

void Heartbeat::Beat() const {
  if (fd_ >= 0 && state_ != nullptr) dprintf(fd_, "%s\n", state_);
}

}  // namespace psa::supervisor
