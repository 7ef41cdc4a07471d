#include "scheduler/admin/service.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>

#include <functional>
#include <thread>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/net/abstract_socket.h"
#include "base/net/bearer.h"
#include "base/net/grpc_status.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "grpcpp/server.h"
#include "grpcpp/server_posix.h"
#include "psa/v1/admin.grpc.pb.h"
#include "scheduler/grpc/listening.h"

namespace psa::scheduler {
namespace {

using Context = grpc::ServerContext;

constexpr std::chrono::milliseconds kPause{100};

class Service final : public v1::AdminService::Service {
 public:
  using Guard = std::function<absl::Status(const Context&)>;

  Service(Scheduler& scheduler, std::string model, Guard guard)
      : scheduler_(scheduler),
        model_(std::move(model)),
        guard_(std::move(guard)) {}

  grpc::Status GetStatus(Context* context, const v1::GetStatusRequest*,
                         v1::GetStatusResponse* response) override {
    return Guarded(*context, [&] {
      *response = scheduler_.Describe();
      response->set_model(model_);
      return absl::OkStatus();
    });
  }

  grpc::Status ListRequests(Context* context, const v1::ListRequestsRequest*,
                            v1::ListRequestsResponse* response) override {
    return Guarded(*context, [&] {
      *response = scheduler_.ListRequests();
      return absl::OkStatus();
    });
  }

  grpc::Status CancelRequest(Context* context,
                             const v1::CancelRequestRequest* request,
                             v1::CancelRequestResponse* response) override {
    return Guarded(*context, [&] {
      response->set_cancelled(scheduler_.Cancel(request->id()));
      if (response->cancelled() > 0) return absl::OkStatus();
      return absl::NotFoundError(absl::StrCat("no request with the id \"",
                                              Excerpt(request->id()),
                                              "\" runs or waits"));
    });
  }

  grpc::Status Drain(Context* context, const v1::DrainRequest* request,
                     v1::DrainResponse* response) override {
    return Guarded(*context, [&]() -> absl::Status {
      PSA_ASSIGN_OR_RETURN(*response, scheduler_.Drain(*request));
      return absl::OkStatus();
    });
  }

  grpc::Status RunCacheCommand(Context* context,
                               const v1::RunCacheCommandRequest* request,
                               v1::RunCacheCommandResponse* response) override {
    return Guarded(*context, [&]() -> absl::Status {
      if (request->command().action_case() ==
          v1::CacheCommand::ACTION_NOT_SET) {
        return absl::InvalidArgumentError("the command has no action");
      }
      PSA_ASSIGN_OR_RETURN(auto report, scheduler_.RunCacheCommand(*request));
      while (report.wait_for(kPause) != std::future_status::ready) {
        if (context->IsCancelled()) return absl::CancelledError();
      }
      PSA_ASSIGN_OR_RETURN(*response->mutable_report(), report.get());
      return absl::OkStatus();
    });
  }

 private:
  grpc::Status Guarded(const Context& context,
                       const std::function<absl::Status()>& answer) const {
    const absl::Status allowed = guard_(context);
    return ToGrpc(allowed.ok() ? answer() : allowed);
  }

  Scheduler& scheduler_;
  const std::string model_;
  const Guard guard_;
};

// gRPC cannot tell who is at the other end of a Unix socket, so this accepts
// the connections itself and hands over those of its own user.
class LocalListener final : public Listener {
 public:
  LocalListener(Scheduler& scheduler, const std::string& model,
                FileDescriptor socket)
      : service_(scheduler, model,
                 [](const Context&) { return absl::OkStatus(); }),
        server_(
            grpc::ServerBuilder().RegisterService(&service_).BuildAndStart()),
        socket_(std::move(socket)),
        thread_([this] { Accept(); }) {}

  ~LocalListener() override {
    shutdown(socket_.get(), SHUT_RDWR);
    thread_.join();
    server_->Shutdown(std::chrono::system_clock::now());
  }

  int port() const override { return 0; }

 private:
  void Accept() {
    pollfd watch = {socket_.get(), POLLIN};
    while (TEMP_FAILURE_RETRY(poll(&watch, 1, /*timeout=*/-1)) > 0 &&
           (watch.revents & POLLHUP) == 0) {
      absl::StatusOr<FileDescriptor> peer = AcceptOwnUser(watch.fd);
      if (peer.ok()) {
        fcntl(peer->get(), F_SETFL, O_NONBLOCK);
        // gRPC closes what it is given.
        const int copy = fcntl(peer->get(), F_DUPFD_CLOEXEC, 0);
        if (copy >= 0) grpc::AddInsecureChannelFromFd(server_.get(), copy);
      } else if (absl::IsResourceExhausted(peer.status())) {
        std::this_thread::sleep_for(kPause);
      }
    }
  }

  Service service_;
  const std::unique_ptr<grpc::Server> server_;
  const FileDescriptor socket_;
  std::thread thread_;
};

}  // namespace

std::shared_ptr<grpc::Service> NewRemoteAdminService(
    Scheduler& scheduler, const std::string& model, const std::string& secret) {
  return std::make_shared<Service>(
      scheduler, model, [secret](const Context& context) {
        if (!secret.empty())
          return CheckAuthorization(kAdminSecret, secret,
                                    AuthorizationOf(context));
        return absl::PermissionDeniedError(
            "this server has no --admin-secret, so it takes admin calls only "
            "on its own machine, from the user who started it");
      });
}

absl::StatusOr<std::unique_ptr<Listener>> ListenForLocalAdmin(
    Scheduler& scheduler, const std::string& model,
    const std::string& socket_name) {
  PSA_ASSIGN_OR_RETURN(
      FileDescriptor socket,
      ListenOnAbstractSocket(socket_name, SOCK_STREAM | SOCK_NONBLOCK));
  return std::make_unique<LocalListener>(scheduler, model, std::move(socket));
}

}  // namespace psa::scheduler
