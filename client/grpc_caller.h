#ifndef PSA_CLIENT_GRPC_CALLER_H_
#define PSA_CLIENT_GRPC_CALLER_H_

#include <chrono>
#include <optional>
#include <string>
#include <utility>

#include "absl/status/statusor.h"
#include "absl/strings/str_cat.h"
#include "base/net/grpc_status.h"
#include "grpcpp/client_context.h"

namespace psa::client {

// What our gRPC clients do around each call.
class GrpcCaller {
 public:
  // `token` is empty, or has passed CheckBearerToken.
  GrpcCaller(std::string target, std::string token)
      : target_(std::move(target)), token_(std::move(token)) {}

  void Authorize(grpc::ClientContext& context) const {
    if (!token_.empty())
      context.AddMetadata("authorization", "Bearer " + token_);
  }

  // Names the server if it cannot be reached.
  absl::Status Explain(const grpc::Status& status) const {
    if (status.error_code() == grpc::DEADLINE_EXCEEDED) {
      return absl::DeadlineExceededError(absl::StrCat(
          "the gRPC server at ", target_, " did not answer in time"));
    }
    if (status.error_code() != grpc::UNAVAILABLE) return FromGrpc(status);
    return absl::UnavailableError(
        absl::StrCat("the gRPC server at ", target_,
                     " is unavailable: ", status.error_message()));
  }

  template <typename Stub, typename Request, typename Response>
  absl::StatusOr<Response> Call(
      Stub& stub,
      grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&,
                                   Response*),
      const Request& request,
      std::optional<std::chrono::milliseconds> timeout = {}) const {
    grpc::ClientContext context;
    if (timeout)
      context.set_deadline(std::chrono::system_clock::now() + *timeout);
    Authorize(context);
    Response response;
    const grpc::Status status = (stub.*method)(&context, request, &response);
    if (!status.ok()) return Explain(status);
    return response;
  }

 private:
  std::string target_;
  std::string token_;
};

}  // namespace psa::client

#endif  // PSA_CLIENT_GRPC_CALLER_H_
