// The two calls that generate are asynchronous: they hold no thread while they
// wait, and hear of a cancellation or a deadline at once. They use a completion
// queue because the pollers of gRPC 1.51's callback API nap for 100 ms when
// idle, which would delay first tokens.

#include "scheduler/grpc/generation_service.h"

#include <boost/asio/post.hpp>
#include <boost/asio/thread_pool.hpp>
#include <thread>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/mutex.h"
#include "base/net/grpc_status.h"
#include "base/status_macros.h"
#include "grpcpp/ext/proto_server_reflection_plugin.h"
#include "grpcpp/health_check_service_interface.h"
#include "grpcpp/server.h"
#include "psa/v1/generation.grpc.pb.h"
#include "scheduler/api/byte_budget.h"
#include "scheduler/grpc/listening.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

using Generation = v1::GenerationService;
using Event = v1::GenerateStreamResponse;

// The calls that answer at once.
class Service final
    : public Generation::WithAsyncMethod_Generate<
          Generation::WithAsyncMethod_GenerateStream<Generation::Service>> {
 public:
  explicit Service(const Api& api) : api_(api) {}

  grpc::Status Tokenize(grpc::ServerContext* context,
                        const v1::TokenizeRequest* request,
                        v1::TokenizeResponse* response) override {
    return Answer(*context, *response, [&] { return api_.Tokenize(*request); });
  }

  grpc::Status Detokenize(grpc::ServerContext* context,
                          const v1::DetokenizeRequest* request,
                          v1::DetokenizeResponse* response) override {
    return Answer(*context, *response,
                  [&] { return api_.Detokenize(*request); });
  }

  grpc::Status GetModel(grpc::ServerContext* context,
                        const v1::GetModelRequest*,
                        v1::GetModelResponse* response) override {
    return Answer(*context, *response, [&] { return api_.GetModel(); });
  }

 private:
  template <typename Response, typename Compute>
  grpc::Status Answer(const grpc::ServerContext& context, Response& response,
                      const Compute& compute) const {
    return ToGrpc([&]() -> absl::Status {
      PSA_RETURN_IF_ERROR(api_.Authorize(AuthorizationOf(context)));
      PSA_ASSIGN_OR_RETURN(response, absl::StatusOr<Response>(compute()));
      return absl::OkStatus();
    }());
  }

  const Api& api_;
};

// Counts the calls that exist, so that the completion queue can outlive them.
class CallCount {
 public:
  class Guard {
   public:
    explicit Guard(CallCount& calls) : calls_(calls) { calls_.Add(1); }
    Guard(const Guard&) = delete;
    ~Guard() { calls_.Add(-1); }

   private:
    CallCount& calls_;
  };

  int count() {
    const MutexLock lock(mutex_);
    return count_;
  }

  void AwaitNone() {
    MutexLock lock(mutex_);
    while (count_ > 0) none_.wait(mutex_);
  }

 private:
  void Add(int change) {
    const MutexLock lock(mutex_);
    count_ += change;
    if (count_ == 0) none_.notify_all();
  }

  Mutex mutex_;
  CondVar none_;
  int count_ ABSL_GUARDED_BY(mutex_) = 0;
};

// What the calls of one server share.
struct Shared {
  explicit Shared(const Api& api) : api(api), service(api) {}

  const Api& api;
  Service service;
  std::unique_ptr<grpc::ServerCompletionQueue> queue;
  CallCount calls;
  ByteBudget budget;
  // Tokenizes. Each call queues at most one task.
  boost::asio::thread_pool preparers{4};
};

// A call that generates. Its pending completions keep it alive.
class Call : public std::enable_shared_from_this<Call> {
 public:
  explicit Call(Shared& shared) : counted_(shared.calls), shared_(shared) {}
  virtual ~Call() = default;

  // Waits for a client, and then leaves a new call to wait for the next.
  template <typename Kind>
  static void Await(Shared& shared) {
    const std::shared_ptr<Call> call = std::make_shared<Kind>(shared);
    auto* on_done = new Completion([call](bool) { call->End(); });
    call->context_.AsyncNotifyWhenDone(on_done);
    call->Accept(new Completion([call, on_done, &shared](bool ok) {
      if (!ok) {
        // gRPC never delivers this tag for a call that did not begin.
        delete on_done;
        return;
      }
      Await<Kind>(shared);
      call->Begin();
    }));
  }

 protected:
  virtual void Accept(Completion* tag) = 0;
  // Moves the request out.
  virtual v1::GenerateRequest TakeRequest() = 0;
  // These two never run during a write.
  virtual void Send(const Event& event)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) = 0;
  virtual void Fail(const grpc::Status& status)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) = 0;

  // The tag of a write, after which the call goes on.
  Completion* WriteTag() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    writing_ = true;
    return new Completion([call = shared_from_this()](bool ok) {
      if (!ok) return call->End();
      const MutexLock lock(call->mutex_);
      call->writing_ = false;
      call->Pump();
    });
  }

  // The tag of the call's last operation.
  Completion* FinishTag() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    ended_ = true;
    return new Completion([call = shared_from_this()](bool) {});
  }

  // First, so that it is the last to go.
  const CallCount::Guard counted_;
  Shared& shared_;
  grpc::ServerContext context_;
  Mutex mutex_;

 private:
  // A request that waits for a thread to prepare it.
  struct Queued {
    v1::GenerateRequest request;
    ByteBudget::Share bytes;
  };

  void Begin() {
    context_.AddInitialMetadata("x-request-id", id_);
    absl::Status status = shared_.api.Authorize(AuthorizationOf(context_));
    constexpr int kAwaitingClients = 2;
    if (status.ok() &&
        shared_.calls.count() - kAwaitingClients > kMaxConnections) {
      status = absl::ResourceExhaustedError(absl::StrCat(
          "the server has ", kMaxConnections, " calls open; try again later"));
      shared_.api.NoteRefusal(id_, status);
    }
    const MutexLock lock(mutex_);
    auto queued = std::make_unique<Queued>(TakeRequest(),
                                           ByteBudget::Share(shared_.budget));
    if (status.ok() && !queued->bytes.Resize(queued->request.SpaceUsedLong())) {
      status = absl::ResourceExhaustedError(ByteBudget::FullMessage());
      shared_.api.NoteRefusal(id_, status);
    }
    if (!status.ok()) return Fail(ToGrpc(status));
    if (ended_) return;
    queued_ = std::move(queued);
    boost::asio::post(shared_.preparers,
                      [call = shared_from_this()] { call->Submit(); });
  }

  void Submit() {
    MutexLock lock(mutex_);
    const std::unique_ptr<Queued> queued = std::move(queued_);
    if (queued == nullptr) return;
    lock.Unlock();
    absl::StatusOr<std::unique_ptr<Reply>> reply = MakeReply(queued->request);
    if (!reply.ok()) shared_.api.NoteRefusal(id_, reply.status());
    lock.Lock();
    if (ended_) return;
    if (!reply.ok()) return Fail(ToGrpc(reply.status()));
    reply_ = *std::move(reply);
    Pump();
  }

  absl::StatusOr<std::unique_ptr<Reply>> MakeReply(
      const v1::GenerateRequest& given) {
    PSA_ASSIGN_OR_RETURN(Request request, shared_.api.Prepare(id_, given));
    return shared_.api.Submit(std::move(request), [weak = weak_from_this()] {
      if (const std::shared_ptr<Call> call = weak.lock()) {
        const MutexLock lock(call->mutex_);
        call->Pump();
      }
    });
  }

  void Pump() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    while (reply_ && !writing_ && !ended_) {
      const absl::StatusOr<std::optional<Event>> event = reply_->Next();
      if (!event.ok()) return Fail(ToGrpc(event.status()));
      if (!event->has_value()) return;
      Send(**event);
    }
  }

  // The call is over, perhaps by a cancellation or its deadline.
  void End() {
    const MutexLock lock(mutex_);
    ended_ = true;
    queued_.reset();
    reply_.reset();
  }

  const std::string id_ = Api::NewRequestId("req");
  std::unique_ptr<Queued> queued_ ABSL_GUARDED_BY(mutex_);
  std::unique_ptr<Reply> reply_ ABSL_GUARDED_BY(mutex_);
  bool writing_ ABSL_GUARDED_BY(mutex_) = false;
  bool ended_ ABSL_GUARDED_BY(mutex_) = false;
};

class UnaryCall final : public Call {
 public:
  using Call::Call;

 private:
  void Accept(Completion* tag) override {
    shared_.service.RequestGenerate(&context_, &request_, &writer_,
                                    shared_.queue.get(), shared_.queue.get(),
                                    tag);
  }
  v1::GenerateRequest TakeRequest() override { return std::move(request_); }
  void Send(const Event& event) override ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    Accumulate(event, response_);
    if (!event.has_summary()) return;
    writer_.Finish(response_, grpc::Status::OK, FinishTag());
  }
  void Fail(const grpc::Status& status) override
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    writer_.FinishWithError(status, FinishTag());
  }

  v1::GenerateRequest request_;
  v1::GenerateResponse response_;
  grpc::ServerAsyncResponseWriter<v1::GenerateResponse> writer_{&context_};
};

class StreamCall final : public Call {
 public:
  using Call::Call;

 private:
  void Accept(Completion* tag) override {
    shared_.service.RequestGenerateStream(&context_, &request_, &writer_,
                                          shared_.queue.get(),
                                          shared_.queue.get(), tag);
  }
  v1::GenerateRequest TakeRequest() override {
    return std::move(*request_.mutable_request());
  }
  void Send(const Event& event) override ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    if (event.has_summary()) {
      writer_.WriteAndFinish(event, {}, grpc::Status::OK, FinishTag());
    } else {
      writer_.Write(event, WriteTag());
    }
  }
  void Fail(const grpc::Status& status) override
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    writer_.Finish(status, FinishTag());
  }

  v1::GenerateStreamRequest request_;
  grpc::ServerAsyncWriter<Event> writer_{&context_};
};

class Server final : public GrpcApi {
 public:
  explicit Server(const Api& api) : shared_(api) {}

  ~Server() override {
    if (!shared_.queue) return;
    if (server_) {
      server_->Shutdown(std::chrono::system_clock::now() + kShutdownGrace);
    }
    shared_.calls.AwaitNone();
    shared_.queue->Shutdown();
    poller_.join();
  }

  absl::Status Listen(const std::string& target, const ServerTls& tls,
                      grpc::Service& admin) {
    grpc::EnableDefaultHealthCheckService(true);
    grpc::reflection::InitProtoReflectionServerBuilderPlugin();
    grpc::ServerBuilder builder;
    PSA_RETURN_IF_ERROR(ListenAt(target, tls, kClientTimeout, builder, &port_));
    builder.SetMaxReceiveMessageSize(kMaxRequestBytes);
    builder.RegisterService(&admin);
    builder.RegisterService(&shared_.service);
    shared_.queue = builder.AddCompletionQueue();
    server_ = builder.BuildAndStart();
    // The setting is global. The other servers have no health to tell, and the
    // service's threads would wake for each of their messages.
    grpc::EnableDefaultHealthCheckService(false);
    poller_ = std::thread([this] { RunCompletions(*shared_.queue); });
    if (!server_) {
      return absl::UnavailableError(
          absl::StrCat("cannot listen for gRPC on ", target,
                       ": the address is in use or not valid"));
    }
    SetServing(false);
    Call::Await<UnaryCall>(shared_);
    Call::Await<StreamCall>(shared_);
    return absl::OkStatus();
  }

  int port() const override { return port_; }

  void SetServing(bool serving) override {
    for (const char* service : {"", Generation::service_full_name()}) {
      server_->GetHealthCheckService()->SetServingStatus(service, serving);
    }
  }

 private:
  Shared shared_;
  int port_ = 0;
  std::unique_ptr<grpc::Server> server_;
  std::thread poller_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<GrpcApi>> GrpcApi::Start(
    const std::string& target, const ServerTls& tls, const Api& api,
    grpc::Service& admin) {
  auto server = std::make_unique<Server>(api);
  PSA_RETURN_IF_ERROR(server->Listen(target, tls, admin));
  return server;
}

}  // namespace psa::scheduler
