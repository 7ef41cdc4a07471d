#ifndef PSA_SCHEDULER_WORKER_SERVICE_H_
#define PSA_SCHEDULER_WORKER_SERVICE_H_

#include <functional>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "scheduler/listener.h"
#include "scheduler/scheduler.h"

namespace psa {

struct WorkerServiceOptions {
  // A gRPC listening address, such as unix-abstract:NAME.
  std::string target;
  // What a worker's hello must have.
  std::string secret;
  std::string model_fingerprint;
  // Called with true when a worker has joined, and with false when it is gone.
  std::function<void(bool)> on_serving;
};

// Serves WorkerService. `scheduler` must outlive the result, and be shut down
// before it is destroyed.
absl::StatusOr<std::unique_ptr<Listener>> ListenForWorkers(
    WorkerServiceOptions options, Scheduler& scheduler);

}  // namespace psa

#endif  // PSA_SCHEDULER_WORKER_SERVICE_H_
