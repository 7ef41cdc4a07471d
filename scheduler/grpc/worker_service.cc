// One thread serves every worker. It takes a result and sends the next plan
// without waking another: a wake-up costs more than planning a step.

#include "scheduler/grpc/worker_service.h"

#include <atomic>
#include <list>
#include <thread>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/mutex.h"
#include "base/net/grpc_channel.h"
#include "base/net/grpc_status.h"
#include "base/net/secret.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "grpcpp/alarm.h"
#include "grpcpp/server.h"
#include "psa/v1/worker.grpc.pb.h"
#include "scheduler/grpc/listening.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

class Session;

// What the sessions of one listener share.
struct Shared {
  const WorkerServiceOptions options;
  Scheduler& scheduler;
  v1::WorkerService::AsyncService service;
  std::unique_ptr<grpc::ServerCompletionQueue> queue;

  // The queue must outlast its users: the listener, and each session.
  void DropUser() {
    if (--users == 0) queue->Shutdown();
  }
  std::atomic<int> users = 1;
  // The sessions that have yet to say hello, oldest first.
  std::list<Session*> unauthenticated;

  Mutex mutex;
  // The sessions that may have something to send.
  std::vector<std::weak_ptr<Session>> notified ABSL_GUARDED_BY(mutex);
  // Whether the queue's thread will look at them without being woken.
  bool awake ABSL_GUARDED_BY(mutex) = false;
  bool alarm_set ABSL_GUARDED_BY(mutex) = false;
  grpc::Alarm alarm ABSL_GUARDED_BY(mutex);
};

// One worker's stream. Its pending completions keep it alive.
class Session : public std::enable_shared_from_this<Session> {
 public:
  explicit Session(Shared& shared) : shared_(shared) { ++shared_.users; }
  ~Session() { shared_.DropUser(); }

  static void Await(Shared& shared) {
    const auto session = std::make_shared<Session>(shared);
    shared.service.RequestJoin(&session->context_, &session->stream_,
                               shared.queue.get(), shared.queue.get(),
                               session->Then(&Session::OnCall));
  }

 private:
  Completion* Then(void (Session::*step)(bool ok)) {
    return new Completion([self = shared_from_this(), step](bool ok) {
      {
        const MutexLock lock(self->shared_.mutex);
        self->shared_.awake = true;
      }
      (*self.*step)(ok);
      PumpNotified(self->shared_);
    });
  }

  // For any thread.
  static void Notify(Shared& shared, const std::weak_ptr<Session>& session) {
    const MutexLock lock(shared.mutex);
    shared.notified.push_back(session);
    if (shared.awake || std::exchange(shared.alarm_set, true)) return;
    shared.alarm.Set(shared.queue.get(), gpr_inf_past(GPR_CLOCK_MONOTONIC),
                     new Completion([&shared](bool) {
                       {
                         const MutexLock lock(shared.mutex);
                         shared.alarm_set = false;
                       }
                       PumpNotified(shared);
                     }));
  }

  static void PumpNotified(Shared& shared) {
    std::vector<std::weak_ptr<Session>> notified;
    {
      const MutexLock lock(shared.mutex);
      notified.swap(shared.notified);
      shared.awake = false;
    }
    for (const std::weak_ptr<Session>& weak : notified) {
      if (const std::shared_ptr<Session> session = weak.lock()) session->Pump();
    }
  }

  void OnCall(bool ok) {
    if (!ok) return;
    Await(shared_);
    // A worker says hello at once, so the oldest is the least likely to be one.
    if (std::ssize(shared_.unauthenticated) == kMaxWorkers) {
      shared_.unauthenticated.front()->context_.TryCancel();
      shared_.unauthenticated.pop_front();
    }
    shared_.unauthenticated.push_back(this);
    hello_deadline_.Set(shared_.queue.get(),
                        std::chrono::system_clock::now() + kHelloTimeout,
                        Then(&Session::OnHelloDeadline));
    stream_.Read(&message_, Then(&Session::OnHello));
  }

  void OnHelloDeadline(bool passed) {
    if (passed && worker_ == 0) context_.TryCancel();
  }

  void OnHello(bool ok) {
    shared_.unauthenticated.remove(this);
    hello_deadline_.Cancel();
    if (!ok || !message_.has_hello()) {
      return Refuse(
          absl::InvalidArgumentError("the first message must be a hello"));
    }
    const absl::StatusOr<WorkerId> worker = Authenticate(message_.hello());
    if (!worker.ok()) return Refuse(worker.status());
    worker_ = *worker;
    context_.AddInitialMetadata("psa-joined", "1");
    writing_ = true;
    stream_.SendInitialMetadata(Then(&Session::OnWritten));
    stream_.Read(&message_, Then(&Session::OnMessage));
  }

  absl::StatusOr<WorkerId> Authenticate(const v1::WorkerHello& hello) {
    const WorkerServiceOptions& options = shared_.options;
    if (!SecretsMatch(hello.secret(), options.secret)) {
      return absl::UnauthenticatedError("the worker's secret is wrong");
    }
    if (hello.model_fingerprint() != options.model_fingerprint) {
      return absl::FailedPreconditionError(
          absl::StrCat("the worker has another model: its fingerprint is ",
                       Excerpt(hello.model_fingerprint()),
                       ", and the scheduler's is ", options.model_fingerprint));
    }
    return shared_.scheduler.Join(
        hello, {.on_work = [&shared = shared_,
                            weak = weak_from_this()] { Notify(shared, weak); },
                .hang_up = [this] { context_.TryCancel(); }});
  }

  void OnMessage(bool ok) {
    if (!ok) return End(absl::OkStatus());
    if (message_.has_leaving()) {
      shared_.scheduler.BeginLeaving(worker_);
    } else if (const absl::Status status =
                   shared_.scheduler.Complete(worker_, message_.result());
               !status.ok()) {
      return End(status);
    }
    stream_.Read(&message_, Then(&Session::OnMessage));
  }

  void Pump() {
    if (writing_) return;
    const std::optional<v1::JoinResponse> message =
        shared_.scheduler.NextMessage(worker_);
    if (!message) return;
    writing_ = true;
    stream_.Write(*message, Then(&Session::OnWritten));
  }

  void OnWritten(bool ok) {
    if (!ok) return context_.TryCancel();
    writing_ = false;
    Pump();
  }

  void Refuse(const absl::Status& status) {
    Log(LogLevel::kWarning,
        absl::StrCat("refused a worker: ", status.message()));
    Finish(status);
  }

  // `status` is the worker's mistake, if it made one.
  void End(const absl::Status& status) {
    shared_.scheduler.Leave(
        worker_, status.ok() ? "its stream ended" : status.message());
    // A faulty worker may never take the write.
    writing_ ? context_.TryCancel() : Finish(status);
  }

  void Finish(const absl::Status& status) {
    stream_.Finish(ToGrpc(status),
                   new Completion([self = shared_from_this()](bool) {}));
  }

  Shared& shared_;
  grpc::ServerContext context_;
  grpc::ServerAsyncReaderWriter<v1::JoinResponse, v1::JoinRequest> stream_{
      &context_};
  v1::JoinRequest message_;
  grpc::Alarm hello_deadline_;
  WorkerId worker_ = 0;
  bool writing_ = false;
};

class WorkerListener final : public Listener {
 public:
  WorkerListener(WorkerServiceOptions options, Scheduler& scheduler)
      : shared_{std::move(options), scheduler} {}

  ~WorkerListener() override {
    if (server_) {
      server_->Shutdown(std::chrono::system_clock::now());
      shared_.DropUser();
      thread_.join();
    }
  }

  absl::Status Start() {
    const WorkerServiceOptions& options = shared_.options;
    grpc::ServerBuilder builder;
    PSA_RETURN_IF_ERROR(
        ListenAt(options.target, options.tls, kHelloTimeout, builder, &port_));
    const int keepalive_ms = kKeepaliveTime.count();
    builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, keepalive_ms);
    builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIMEOUT_MS,
                               static_cast<int>(kKeepaliveTimeout.count()));
    builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
    // Lets workers ping too.
    builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
    builder.AddChannelArgument(
        GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS,
        keepalive_ms / 5);
    builder.RegisterService(&shared_.service);
    shared_.queue = builder.AddCompletionQueue();
    server_ = builder.BuildAndStart();
    if (!server_) {
      shared_.DropUser();
      RunCompletions(*shared_.queue);
      return absl::UnavailableError(
          absl::StrCat("cannot listen for workers on ", options.target,
                       ": the address is in use or not valid"));
    }
    Session::Await(shared_);
    thread_ = std::thread([this] { RunCompletions(*shared_.queue); });
    return absl::OkStatus();
  }

  int port() const override { return port_; }

 private:
  Shared shared_;
  int port_ = 0;
  std::unique_ptr<grpc::Server> server_;
  std::thread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Listener>> ListenForWorkers(
    WorkerServiceOptions options, Scheduler& scheduler) {
  auto listener =
      std::make_unique<WorkerListener>(std::move(options), scheduler);
  PSA_RETURN_IF_ERROR(listener->Start());
  return listener;
}

}  // namespace psa::scheduler
