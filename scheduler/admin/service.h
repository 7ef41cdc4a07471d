// The two ways into AdminService. `model` is the model's name, and `scheduler`
// must outlive the result.

#ifndef PSA_SCHEDULER_ADMIN_SERVICE_H_
#define PSA_SCHEDULER_ADMIN_SERVICE_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "scheduler/core/scheduler.h"
#include "scheduler/listener.h"

namespace grpc {
class Service;
}

namespace psa::scheduler {

// For a listener that anyone can reach. With an empty `secret` it refuses all.
std::shared_ptr<grpc::Service> NewRemoteAdminService(Scheduler& scheduler,
                                                     const std::string& model,
                                                     const std::string& secret);

// Serves this process's own user on an abstract Unix socket.
absl::StatusOr<std::unique_ptr<Listener>> ListenForLocalAdmin(
    Scheduler& scheduler, const std::string& model,
    const std::string& socket_name);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_ADMIN_SERVICE_H_
