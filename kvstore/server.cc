#include "kvstore/server.h"

#include <poll.h>
#include <sys/socket.h>

#include <mutex>
#include <thread>

#include "absl/strings/str_cat.h"
#include "base/grpc_status.h"
#include "base/status_macros.h"
#include "grpcpp/security/server_credentials.h"
#include "grpcpp/server_builder.h"
#include "kvstore/leased_pool.h"
#include "kvstore/side_socket.h"
#include "monitoring/log.h"
#include "psa/v1/kvstore.grpc.pb.h"

namespace psa {
namespace {

class Daemon : public KvStoreServer, public v1::KvStoreService::Service {
 public:
  Daemon(FileDescriptor listener, int64_t pool_bytes)
      : listener_(std::move(listener)),
        pool_(pool_bytes),
        side_thread_(&Daemon::ServeSideSocket, this) {}

  ~Daemon() override {
    if (server_ != nullptr) server_->Shutdown(std::chrono::system_clock::now());
    shutdown(listener_.get(), SHUT_RDWR);
    side_thread_.join();
  }

  absl::Status Listen(const std::string& address) {
    server_ = grpc::ServerBuilder()
                  .AddListeningPort(address, grpc::InsecureServerCredentials())
                  .RegisterService(this)
                  .BuildAndStart();
    if (server_ == nullptr)
      return absl::UnavailableError(absl::StrCat("cannot listen on ", address));
    return absl::OkStatus();
  }

  grpc::Status Format(grpc::ServerContext* /*context*/,
                      const v1::FormatRequest* request,
                      v1::FormatResponse* response) override {
    const std::scoped_lock lock(mutex_);
    return ToGrpc(pool_.Format(*request, *response));
  }

  grpc::Status Grant(grpc::ServerContext* /*context*/,
                     const v1::GrantRequest* request,
                     v1::GrantResponse* response) override {
    const std::scoped_lock lock(mutex_);
    return ToGrpc(pool_.Grant(*request, *response));
  }

  grpc::Status Release(grpc::ServerContext* /*context*/,
                       const v1::ReleaseRequest* request,
                       v1::ReleaseResponse* /*response*/) override {
    const std::scoped_lock lock(mutex_);
    return ToGrpc(pool_.Release(*request));
  }

  grpc::Status GetStats(grpc::ServerContext* /*context*/,
                        const v1::GetStatsRequest* /*request*/,
                        v1::GetStatsResponse* response) override {
    const std::scoped_lock lock(mutex_);
    *response = pool_.Stats();
    return grpc::Status::OK;
  }

 private:
  // The holder never writes, so any event on its connection means it is gone.
  void ServeSideSocket() {
    FileDescriptor holder;
    while (true) {
      pollfd events[] = {{listener_.get(), POLLIN}, {holder.get(), POLLIN}};
      if (poll(events, 2, /*timeout=*/-1) < 0) continue;
      if (events[0].revents & POLLHUP) return;
      const std::scoped_lock lock(mutex_);
      if (events[1].revents != 0) {
        holder = {};
        pool_.EndLease();
      }
      if (events[0].revents == 0) continue;
      const absl::Status status = Admit(holder);
      if (!status.ok())
        Log(LogLevel::kWarning,
            absl::StrCat("refused a worker: ", status.message()));
    }
  }

  absl::Status Admit(FileDescriptor& holder) {
    PSA_ASSIGN_OR_RETURN(FileDescriptor connection,
                         AcceptOnSideSocket(listener_.get()));
    if (absl::Status refusal = pool_.BeginLease(); !refusal.ok()) {
      SendHandover(connection.get(), refusal.message(), -1).IgnoreError();
      return refusal;
    }
    holder = std::move(connection);
    return SendHandover(holder.get(), pool_.secret(), pool_.memory());
  }

  FileDescriptor listener_;
  std::mutex mutex_;
  LeasedPool pool_;
  std::thread side_thread_;
  std::unique_ptr<grpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<KvStoreServer>> KvStoreServer::Start(
    const std::string& socket_name, int64_t pool_bytes) {
  PSA_ASSIGN_OR_RETURN(FileDescriptor listener,
                       ListenOnSideSocket(socket_name));
  auto daemon = std::make_unique<Daemon>(std::move(listener), pool_bytes);
  PSA_RETURN_IF_ERROR(daemon->Listen("unix-abstract:" + socket_name));
  return daemon;
}

}  // namespace psa
