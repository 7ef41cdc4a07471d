#include "kvstore/daemon/server.h"

#include <poll.h>
#include <sys/socket.h>

#include <chrono>
#include <thread>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/mutex.h"
#include "base/net/abstract_socket.h"
#include "base/net/grpc_status.h"
#include "base/status_macros.h"
#include "grpcpp/security/server_credentials.h"
#include "grpcpp/server_builder.h"
#include "kvstore/daemon/store.h"
#include "kvstore/format/side_socket.h"
#include "psa/v1/kvstore.grpc.pb.h"

namespace psa::kvstore {
namespace {

template <typename Response>
grpc::Status Answer(absl::StatusOr<Response> result, Response* response) {
  if (!result.ok()) return ToGrpc(result.status());
  *response = *std::move(result);
  return grpc::Status::OK;
}

class Daemon : public KvStoreServer, public v1::KvStoreService::Service {
 public:
  ~Daemon() override {
    if (server_ != nullptr) server_->Shutdown(std::chrono::system_clock::now());
    if (!side_thread_.joinable()) return;
    shutdown(side_sockets_.front().listener.get(), SHUT_RDWR);
    side_thread_.join();
  }

  absl::Status Listen(const std::string& name, const StoreOptions& options) {
    if (name.empty())
      return absl::InvalidArgumentError("--kvstore-socket must not be empty");
    PSA_ASSIGN_OR_RETURN(store_, Store::Open(options));
    for (int pool = 0; pool < options.pools; ++pool) {
      PSA_ASSIGN_OR_RETURN(side_sockets_.emplace_back().listener,
                           ListenOnSideSocket(name, pool));
    }
    const std::string address = "unix-abstract:" + name;
    server_ = grpc::ServerBuilder()
                  .AddListeningPort(address, grpc::InsecureServerCredentials())
                  .RegisterService(this)
                  .BuildAndStart();
    if (server_ == nullptr)
      return absl::UnavailableError(absl::StrCat("cannot listen on ", address));
    // Last, so that whoever has a lease can call.
    side_thread_ = std::thread(&Daemon::ServeSideSockets, this);
    return absl::OkStatus();
  }

  v1::GetStatsResponse Stats() const override { return store_->Stats(); }

  grpc::Status FindCache(grpc::ServerContext* /*context*/,
                         const v1::FindCacheRequest* request,
                         v1::FindCacheResponse* response) override {
    return Answer(store_->FindCache(*request), response);
  }

  grpc::Status Format(grpc::ServerContext* /*context*/,
                      const v1::FormatRequest* request,
                      v1::FormatResponse* response) override {
    const MutexLock lock(mutex_);
    const absl::StatusOr<Store::Formatted> formatted = store_->Format(*request);
    if (!formatted.ok()) return ToGrpc(formatted.status());
    *response = formatted->response;
    if (!formatted->blocks_file.valid()) return grpc::Status::OK;
    return ToGrpc(SendHandover(side_sockets_[formatted->pool].holder.get(),
                               "disk", formatted->blocks_file.get()));
  }

  grpc::Status Grant(grpc::ServerContext* /*context*/,
                     const v1::GrantRequest* request,
                     v1::GrantResponse* response) override {
    return Answer(store_->Grant(*request), response);
  }

  grpc::Status Release(grpc::ServerContext* /*context*/,
                       const v1::ReleaseRequest* request,
                       v1::ReleaseResponse* response) override {
    return Answer(store_->Release(*request), response);
  }

  grpc::Status Exchange(grpc::ServerContext* /*context*/,
                        const v1::ExchangeRequest* request,
                        v1::ExchangeResponse* response) override {
    return Answer(store_->Exchange(*request), response);
  }

  grpc::Status Administer(grpc::ServerContext* /*context*/,
                          const v1::AdministerRequest* request,
                          v1::AdministerResponse* response) override {
    return Answer(store_->Administer(*request), response);
  }

  grpc::Status GetStats(grpc::ServerContext* /*context*/,
                        const v1::GetStatsRequest* /*request*/,
                        v1::GetStatsResponse* response) override {
    *response = Stats();
    return grpc::Status::OK;
  }

 private:
  // A pool's side socket.
  struct SideSocket {
    FileDescriptor listener;
    FileDescriptor holder;
  };

  // A holder never writes, so any event on its connection means it is gone.
  void ServeSideSockets() {
    for (bool failed = false;;) {
      std::vector<pollfd> events;
      for (const SideSocket& socket : side_sockets_) {
        events.push_back({socket.listener.get(), POLLIN});
        events.push_back({socket.holder.get(), POLLIN});
      }
      // An error may last, as when no descriptor is free, and must not spin.
      if (std::exchange(failed, false))
        std::this_thread::sleep_for(std::chrono::milliseconds(100));
      failed = poll(events.data(), events.size(), /*timeout=*/-1) < 0;
      if (events[0].revents & POLLHUP) return;
      const MutexLock lock(mutex_);
      for (int pool = 0; pool < std::ssize(side_sockets_); ++pool) {
        if (events[2 * pool + 1].revents != 0) {
          side_sockets_[pool].holder = {};
          store_->EndLease(pool);
        }
        if (events[2 * pool].revents == 0) continue;
        if (const absl::Status status = Admit(pool); !status.ok()) {
          failed = absl::IsResourceExhausted(status);
          Log(LogLevel::kWarning,
              absl::StrCat("refused a worker: ", status.message()));
        }
      }
    }
  }

  absl::Status Admit(int pool) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    SideSocket& socket = side_sockets_[pool];
    PSA_ASSIGN_OR_RETURN(FileDescriptor connection,
                         AcceptOwnUser(socket.listener.get()));
    const absl::StatusOr<Store::Lease> lease = store_->BeginLease(pool);
    // The worker tries again, and reports the cause if it gives up.
    if (!lease.ok())
      return SendHandover(connection.get(), lease.status().message(), -1);
    socket.holder = std::move(connection);
    return SendHandover(socket.holder.get(), lease->secret, lease->memory);
  }

  std::unique_ptr<Store> store_;
  // Guards changes of the holders, which only the side thread makes.
  Mutex mutex_;
  std::vector<SideSocket> side_sockets_;
  std::thread side_thread_;
  std::unique_ptr<grpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<KvStoreServer>> KvStoreServer::Start(
    const std::string& socket_name, const StoreOptions& options) {
  auto daemon = std::make_unique<Daemon>();
  PSA_RETURN_IF_ERROR(daemon->Listen(socket_name, options));
  return daemon;
}

}  // namespace psa::kvstore
