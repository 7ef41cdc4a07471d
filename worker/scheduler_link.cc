#include "worker/scheduler_link.h"

#include <sys/socket.h>

#include <atomic>
#include <thread>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/strip.h"
#include "base/log.h"
#include "base/mutex.h"
#include "base/net/abstract_socket.h"
#include "base/net/grpc_channel.h"
#include "base/net/grpc_status.h"
#include "base/status_macros.h"
#include "grpcpp/channel.h"
#include "psa/v1/worker.grpc.pb.h"
#include "worker/engine/plan_runner.h"

namespace psa::worker {
namespace {

using Clock = std::chrono::steady_clock;
using Stream = grpc::ClientReaderWriter<v1::JoinRequest, v1::JoinResponse>;

constexpr Clock::time_point kNoStep = Clock::time_point::max();
// Waits are cut into slices, so that Quit is soon noticed.
constexpr std::chrono::milliseconds kSlice{25};
constexpr int kPauseSlices = 8;
constexpr int kConnectSlices = 40;
// A scheduler that starts or restarts beside its worker needs no mention.
constexpr std::chrono::seconds kWarnAfter{5};

// Whether another try would get the same answer.
bool IsRefusal(const absl::Status& status) {
  return absl::IsUnauthenticated(status) || absl::IsInvalidArgument(status) ||
         absl::IsFailedPrecondition(status);
}

class Link final : public SchedulerLink {
 public:
  Link(SchedulerLinkOptions options, std::shared_ptr<grpc::Channel> channel,
       WorkerMetrics& metrics)
      : options_(std::move(options)),
        channel_(std::move(channel)),
        stub_(v1::WorkerService::NewStub(channel_)),
        metrics_(metrics) {}

  absl::Status Run(const v1::WorkerHello& identity, Engine& engine,
                   double audit_rate, grammar::MatcherFactory& matchers,
                   Speculator& speculator) override {
    Clock::time_point disconnected_at = Clock::now();
    std::string last_warning;
    while (!stopping_) {
      // The last runner's sequences went with it.
      PSA_RETURN_IF_ERROR(engine.ReturnSpareSlots());
      PlanRunner runner(engine, audit_rate, &matchers, &speculator);
      // An empty plan shows what the cache holds without any sequence.
      PSA_RETURN_IF_ERROR(Step(runner, {}).status());
      v1::WorkerHello hello = runner.Hello();
      hello.MergeFrom(identity);
      PSA_ASSIGN_OR_RETURN(const StreamEnd end, RunStream(hello, runner));
      if (stopping_) break;

      const std::string why(end.status.message());
      if (end.had_joined) {
        Log(LogLevel::kInfo, "parted from the scheduler", {{"why", why}});
        disconnected_at = Clock::now();
        last_warning.clear();
      } else if (IsRefusal(end.status)) {
        return end.status;
      } else if (why != last_warning &&
                 Clock::now() - disconnected_at > kWarnAfter) {
        Log(LogLevel::kWarning, "cannot join the scheduler, and keeps trying",
            {{"scheduler", options_.target}, {"why", why}});
        last_warning = why;
      }
      for (int slice = 0; slice < kPauseSlices && !stopping_; ++slice)
        std::this_thread::sleep_for(kSlice);
    }
    return absl::OkStatus();
  }

  void Leave() override {
    stopping_ = true;
    v1::JoinRequest request;
    request.mutable_leaving();
    if (!Write(request)) Quit();
  }

  void Quit() override {
    stopping_ = true;
    const MutexLock lock(context_mutex_);
    if (context_ != nullptr) context_->TryCancel();
  }

  Clock::duration TimeInStep() const override {
    const Clock::time_point start = step_start_;
    return start == kNoStep ? Clock::duration() : Clock::now() - start;
  }

 private:
  // How a stream ended.
  struct StreamEnd {
    absl::Status status;
    bool had_joined = false;
  };

  // One stream, from the hello on. An error is the engine's.
  absl::StatusOr<StreamEnd> RunStream(const v1::WorkerHello& hello,
                                      PlanRunner& runner) {
    AwaitConnection();
    if (absl::Status owner = CheckOwner(); !owner.ok())
      return StreamEnd{std::move(owner)};

    grpc::ClientContext context;
    SetContext(&context);
    const absl::Cleanup unset = [this] { SetContext(nullptr); };
    if (stopping_) return StreamEnd{};
    const std::unique_ptr<Stream> stream = stub_->Join(&context);
    v1::JoinRequest request;
    *request.mutable_hello() = hello;
    stream->Write(request);
    stream->WaitForInitialMetadata();
    if (context.GetServerInitialMetadata().contains("psa-joined"))
      SetJoined(stream.get());
    const absl::Status engine_status = RunPlans(*stream, runner);
    const bool joined = joined_;
    if (joined) SetJoined(nullptr);

    if (!engine_status.ok() || stopping_) context.TryCancel();
    // Finish waits until every message has been read.
    for (v1::JoinResponse response; stream->Read(&response);) {
    }
    absl::Status status = FromGrpc(stream->Finish());
    PSA_RETURN_IF_ERROR(engine_status);
    return StreamEnd{std::move(status), joined};
  }

  // A call that waited for a connection itself would never say why there is
  // none. This waits for a second at most, and lets the call fail.
  void AwaitConnection() {
    for (int slice = 0; slice < kConnectSlices && !stopping_; ++slice) {
      if (channel_->WaitForConnected(std::chrono::system_clock::now() + kSlice))
        return;
    }
  }

  absl::Status CheckOwner() const {
    absl::string_view name = options_.target;
    if (!options_.own_user_only ||
        !absl::ConsumePrefix(&name, "unix-abstract:"))
      return absl::OkStatus();
    return ConnectToAbstractSocket(name, SOCK_STREAM | SOCK_NONBLOCK).status();
  }

  // The scheduler keeps a plan ahead, so the next one is waiting in the socket
  // when a step ends, and needs no thread to receive it.
  absl::Status RunPlans(Stream& stream, PlanRunner& runner) {
    v1::JoinRequest request;
    for (v1::JoinResponse response;
         stream.Read(&response) && !response.drained();) {
      // An older scheduler shows its consent only by sending a plan.
      if (!joined_) SetJoined(&stream);
      PSA_ASSIGN_OR_RETURN(*request.mutable_result(),
                           Step(runner, response.plan()));
      if (!Write(request)) break;
    }
    return absl::OkStatus();
  }

  absl::StatusOr<v1::StepResult> Step(PlanRunner& runner,
                                      const v1::StepPlan& plan) {
    step_start_ = Clock::now();
    absl::StatusOr<v1::StepResult> result = runner.Run(plan);
    const std::chrono::duration<double> time = TimeInStep();
    step_start_ = kNoStep;
    if (!result.ok()) return result;
    result->set_seconds(time.count());
    metrics_.RecordStep(plan, *result);
    return result;
  }

  void SetJoined(Stream* stream) {
    {
      const MutexLock lock(write_mutex_);
      joined_stream_ = stream;
    }
    joined_ = stream != nullptr;
    metrics_.SetJoined(joined_);
    options_.on_joined(joined_);
  }

  bool Write(const v1::JoinRequest& request) {
    const MutexLock lock(write_mutex_);
    return joined_stream_ != nullptr && joined_stream_->Write(request);
  }

  void SetContext(grpc::ClientContext* context) {
    const MutexLock lock(context_mutex_);
    context_ = context;
  }

  const SchedulerLinkOptions options_;
  const std::shared_ptr<grpc::Channel> channel_;
  const std::unique_ptr<v1::WorkerService::Stub> stub_;
  WorkerMetrics& metrics_;

  std::atomic<bool> stopping_ = false;
  std::atomic<Clock::time_point> step_start_ = kNoStep;
  // Two locks, so that a write that waits can be cancelled.
  Mutex context_mutex_;
  grpc::ClientContext* context_ ABSL_GUARDED_BY(context_mutex_) = nullptr;
  Mutex write_mutex_;
  Stream* joined_stream_ ABSL_GUARDED_BY(write_mutex_) = nullptr;
  // For Run's thread alone.
  bool joined_ = false;
};

}  // namespace

absl::StatusOr<std::unique_ptr<SchedulerLink>> SchedulerLink::Create(
    SchedulerLinkOptions options, WorkerMetrics& metrics) {
  PSA_ASSIGN_OR_RETURN(auto channel,
                       NewSchedulerChannel(options.target, options.tls));
  return std::make_unique<Link>(std::move(options), std::move(channel),
                                metrics);
}

}  // namespace psa::worker
