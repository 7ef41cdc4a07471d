#ifndef PSA_SCHEDULER_GRPC_GENERATION_SERVICE_H_
#define PSA_SCHEDULER_GRPC_GENERATION_SERVICE_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "base/net/tls.h"
#include "scheduler/api/api.h"
#include "scheduler/listener.h"

namespace grpc {
class Service;
}

namespace psa::scheduler {

// Serves GenerationService, the standard health service and reflection.
class GrpcApi : public Listener {
 public:
  // `target` is HOST:PORT or another gRPC listening address. `admin` is served
  // too. It and `api` must outlive the result.
  static absl::StatusOr<std::unique_ptr<GrpcApi>> Start(
      const std::string& target, const ServerTls& tls, const Api& api,
      grpc::Service& admin);

  // What the health service answers; at first, not serving.
  virtual void SetServing(bool serving) = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_GRPC_GENERATION_SERVICE_H_
