#ifndef PSA_SCHEDULER_GRPC_WORKER_SERVICE_H_
#define PSA_SCHEDULER_GRPC_WORKER_SERVICE_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "base/net/tls.h"
#include "scheduler/core/scheduler.h"
#include "scheduler/listener.h"

namespace psa::scheduler {

struct WorkerServiceOptions {
  // A gRPC listening address, such as unix-abstract:NAME.
  std::string target;
  // What a worker's hello must have.
  std::string secret;
  std::string model_fingerprint;
  ServerTls tls;
};

// Serves WorkerService. `scheduler` must outlive the result, and be shut down
// before it is destroyed.
absl::StatusOr<std::unique_ptr<Listener>> ListenForWorkers(
    WorkerServiceOptions options, Scheduler& scheduler);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_GRPC_WORKER_SERVICE_H_
