#include "client/admin_client.h"

#include <sys/socket.h>

#include <utility>
#include <vector>

#include "absl/strings/str_join.h"
#include "base/net/abstract_socket.h"
#include "base/net/admin_socket.h"
#include "base/net/bearer.h"
#include "base/net/grpc_channel.h"
#include "base/status_macros.h"
#include "client/grpc_address.h"
#include "client/grpc_caller.h"
#include "grpcpp/create_channel_posix.h"
#include "psa/v1/admin.grpc.pb.h"

namespace psa::client {
namespace {

using Stub = v1::AdminService::Stub;

std::chrono::milliseconds ToDuration(double seconds) {
  return std::chrono::milliseconds(static_cast<int64_t>(1000 * seconds));
}

class GrpcAdminClient final : public AdminClient {
 public:
  GrpcAdminClient(GrpcCaller caller,
                  const std::shared_ptr<grpc::Channel>& channel,
                  double timeout_seconds)
      : caller_(std::move(caller)),
        stub_(channel),
        timeout_(ToDuration(timeout_seconds)) {}

  absl::StatusOr<v1::GetStatusResponse> GetStatus() override {
    return Call(&Stub::GetStatus, v1::GetStatusRequest());
  }

  absl::StatusOr<v1::ListRequestsResponse> ListRequests() override {
    return Call(&Stub::ListRequests, v1::ListRequestsRequest());
  }

  absl::StatusOr<v1::CancelRequestResponse> Cancel(
      const std::string& id) override {
    v1::CancelRequestRequest request;
    request.set_id(id);
    return Call(&Stub::CancelRequest, request);
  }

  absl::StatusOr<v1::DrainResponse> Drain(
      const v1::DrainRequest& request) override {
    return Call(&Stub::Drain, request);
  }

  absl::StatusOr<v1::CacheReport> RunCacheCommand(
      const std::string& worker, const v1::CacheCommand& command,
      double timeout_seconds) override {
    v1::RunCacheCommandRequest request;
    request.set_worker(worker);
    *request.mutable_command() = command;
    PSA_ASSIGN_OR_RETURN(const auto response,
                         caller_.Call(stub_, &Stub::RunCacheCommand, request,
                                      ToDuration(timeout_seconds)));
    return response.report();
  }

 private:
  template <typename Request, typename Response>
  absl::StatusOr<Response> Call(
      grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&,
                                   Response*),
      const Request& request) {
    return caller_.Call(stub_, method, request, timeout_);
  }

  const GrpcCaller caller_;
  Stub stub_;
  const std::chrono::milliseconds timeout_;
};

// The local sockets that the options may mean.
absl::StatusOr<std::vector<AdminSocket>> Candidates(
    const AdminClient::Options& options) {
  std::vector<AdminSocket> sockets = ListAdminSockets();
  if (!options.server.empty()) {
    std::erase_if(sockets, [&](const AdminSocket& socket) {
      return !options.secret.empty() ||
             !Reaches(options.server, socket.address);
    });
  } else if (sockets.size() > 1) {
    return absl::FailedPreconditionError(
        "you run several servers here; choose with --server: " +
        absl::StrJoin(sockets, ", ",
                      [](std::string* text, const AdminSocket& socket) {
                        *text += socket.address;
                      }));
  }
  return sockets;
}

}  // namespace

absl::StatusOr<std::unique_ptr<AdminClient>> AdminClient::Connect(
    Options options) {
  PSA_ASSIGN_OR_RETURN(options.server,
                       FindGrpcAddress(options.server, options.tls));
  PSA_RETURN_IF_ERROR(CheckBearerToken(kAdminSecret, options.secret));
  PSA_ASSIGN_OR_RETURN(const std::vector<AdminSocket> sockets,
                       Candidates(options));
  for (const AdminSocket& socket : sockets) {
    auto connection =
        ConnectToAbstractSocket(socket.name, SOCK_STREAM | SOCK_NONBLOCK);
    if (!connection.ok()) continue;
    grpc::ChannelArguments arguments;
    arguments.SetMaxReceiveMessageSize(-1);
    return std::make_unique<GrpcAdminClient>(
        GrpcCaller(socket.address, ""),
        grpc::CreateCustomInsecureChannelFromFd(
            "localhost", dup(connection->get()), arguments),
        options.timeout_seconds);
  }
  if (options.server.empty()) {
    return absl::NotFoundError(
        "you run no server on this machine; run this as the server's user, or "
        "give --server HOST:PORT and its --admin-secret");
  }
  PSA_ASSIGN_OR_RETURN(const auto channel,
                       NewClientChannel(options.server, options.tls));
  return std::make_unique<GrpcAdminClient>(
      GrpcCaller(options.server, options.secret), channel,
      options.timeout_seconds);
}

}  // namespace psa::client
