#ifndef PSA_WORKER_WATCHDOG_H_
#define PSA_WORKER_WATCHDOG_H_

#include <atomic>
#include <memory>
#include <thread>

#include "absl/status/statusor.h"
#include "base/file_descriptor.h"
#include "supervisor/pipe.h"
#include "supervisor/stop_signals.h"
#include "supervisor/timeouts.h"
#include "worker/scheduler_link.h"

namespace psa::worker {

// A thread that handles signals and timeouts while the worker computes.
//
// On SIGTERM it has the link leave, and on SIGINT, a second signal or the drain
// timeout, quit. It ends the process on the spot when the kvstore dies or a
// step overruns, since neither leaves anything to save.
class Watchdog {
 public:
  // `signals` and `link` must outlive the result.
  static absl::StatusOr<std::unique_ptr<Watchdog>> Start(
      const supervisor::StopSignals& signals,
      const supervisor::Timeouts& timeouts, SchedulerLink& link);

  ~Watchdog();

  // Until this is called, a signal ends the process at once. The descriptor
  // hangs up when the kvstore dies.
  void Loaded(int kvstore_lifeline);

 private:
  explicit Watchdog(supervisor::Pipe stop) : stop_(std::move(stop)) {}

  void Watch(const supervisor::StopSignals& signals,
             const supervisor::Timeouts& timeouts, SchedulerLink& link) const;

  supervisor::Pipe stop_;
  // Written before `loaded_` is set.
  FileDescriptor kvstore_;
  std::atomic<bool> loaded_ = false;
  std::thread thread_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_WATCHDOG_H_
