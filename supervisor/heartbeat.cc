#include "supervisor/heartbeat.h"

#include <cstdio>

namespace psa::supervisor {

Heartbeat::Heartbeat(int fd) : fd_(fd) {
  if (fd_ < 0) return;
  thread_ = std::jthread([this](const std::stop_token& stop) {
    const MutexLock lock(mutex_);
    while (!stopped_.wait_for(mutex_, stop, kHeartbeatPeriod,
                              [&stop] { return stop.stop_requested(); })) {
      Beat();
    }
  });
}

void Heartbeat::Report(const char* state) {
  const MutexLock lock(mutex_);
  state_ = state;
  Beat();
}

void Heartbeat::Beat() const {
  if (fd_ >= 0 && state_ != nullptr) dprintf(fd_, "%s\n", state_);
}

}  // namespace psa::supervisor
