#include "worker/watchdog.h"

#include <fcntl.h>
#include <poll.h>

#include <algorithm>
#include <cstdlib>
#include <optional>
#include <utility>

#include "base/log.h"
#include "base/status_macros.h"
#include "supervisor/heartbeat.h"

namespace psa::worker {

absl::StatusOr<std::unique_ptr<Watchdog>> Watchdog::Start(
    const supervisor::StopSignals& signals,
    const supervisor::Timeouts& timeouts, SchedulerLink& link) {
  PSA_ASSIGN_OR_RETURN(supervisor::Pipe stop, supervisor::Pipe::Create());
  std::unique_ptr<Watchdog> watch(new Watchdog(std::move(stop)));
  watch->thread_ = std::thread(&Watchdog::Watch, watch.get(),
                               std::cref(signals), timeouts, std::ref(link));
  return watch;
}

Watchdog::~Watchdog() {
  stop_.write_end = FileDescriptor();
  thread_.join();
}

void Watchdog::Loaded(int kvstore_lifeline) {
  // A copy, since the watch outlasts the link to the kvstore.
  kvstore_ = FileDescriptor(fcntl(kvstore_lifeline, F_DUPFD_CLOEXEC, 0));
  loaded_ = true;
}

void Watchdog::Watch(const supervisor::StopSignals& signals,
                     const supervisor::Timeouts& timeouts,
                     SchedulerLink& link) const {
  using Clock = std::chrono::steady_clock;
  constexpr int kPeriodMilliseconds = 1000;
  std::optional<Clock::time_point> drain_deadline;
  Clock::duration in_step{};
  while (true) {
    const Clock::time_point before = Clock::now();
    pollfd events[] = {{stop_.read_end.get(), POLLIN},
                       {signals.fd(), POLLIN},
                       {loaded_ ? kvstore_.get() : -1, POLLRDHUP}};
    poll(events, std::size(events), kPeriodMilliseconds);
    const auto& [stopped, signalled, kvstore_died] = events;
    if (stopped.revents != 0) return;
    if (kvstore_died.revents != 0) {
      Log(LogLevel::kError, "the kvstore is gone, and the KV cache with it");
      std::_Exit(EXIT_FAILURE);
    }
    // A wait that overran was a pause of the whole process or machine, which is
    // not the step's doing.
    const Clock::duration waited = std::min<Clock::duration>(
        Clock::now() - before, std::chrono::milliseconds(kPeriodMilliseconds));
    in_step = std::min(link.TimeInStep(), in_step + waited);
    if (in_step > timeouts.step()) {
      Log(LogLevel::kError, "a step has taken longer than --step-timeout",
          {{"seconds", timeouts.step_seconds}});
      std::_Exit(supervisor::kHungExitStatus);
    }
    if (signalled.revents != 0) {
      if (!loaded_) std::_Exit(EXIT_SUCCESS);
      if (signals.Wait() == SIGTERM && !drain_deadline) {
        drain_deadline = Clock::now() + timeouts.drain();
        link.Leave();
      } else {
        link.Quit();
      }
    }
    if (drain_deadline && Clock::now() >= *drain_deadline) link.Quit();
  }
}

}  // namespace psa::worker
