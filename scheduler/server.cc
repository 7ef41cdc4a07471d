#include "scheduler/server.h"

#include <atomic>
#include <condition_variable>
#include <optional>
#include <thread>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/net/admin_socket.h"
#include "base/net/bearer.h"
#include "base/net/tcp_host.h"
#include "base/prefix_hash.h"
#include "base/status_macros.h"
#include "base/text/text_file.h"
#include "base/text/utf8.h"
#include "model/model.h"
#include "scheduler/admin/service.h"
#include "scheduler/api/api.h"
#include "scheduler/api/default_sampling.h"
#include "scheduler/grpc/generation_service.h"
#include "scheduler/grpc/worker_service.h"
#include "scheduler/http/cors.h"
#include "scheduler/http/routes.h"

namespace psa::scheduler {
namespace {

absl::StatusOr<ChatEncoder> LoadTemplateFile(
    const std::string& path, const model::Tokenizer& tokenizer,
    std::optional<absl::CivilDay> date) {
  PSA_ASSIGN_OR_RETURN(const std::string source,
                       ReadTextFile(path, [](absl::string_view warning) {
                         Log(LogLevel::kWarning, warning);
                       }));
  absl::StatusOr<ChatEncoder> encoder =
      ChatEncoder::Create(source, tokenizer, date);
  if (encoder.ok()) return encoder;
  return absl::InvalidArgumentError(
      absl::StrCat(path, ": ", encoder.status().message()));
}

// The model serves plain text even without a template that works. The error is
// for those who send it a chat.
absl::StatusOr<ChatEncoder> LoadModelTemplate(
    const model::Model& model, const model::Tokenizer& tokenizer,
    std::optional<absl::CivilDay> date) {
  constexpr char kAdvice[] =
      "; send plain text, or start the server with --chat-template FILE";
  if (model.chat_template().empty()) {
    return absl::InvalidArgumentError(
        absl::StrCat("the model has no chat template", kAdvice));
  }
  absl::StatusOr<ChatEncoder> encoder =
      ChatEncoder::Create(model.chat_template(), tokenizer, date);
  if (encoder.ok()) return encoder;
  const std::string problem =
      absl::StrCat("the model's chat template cannot be used: ",
                   Excerpt(encoder.status().message(), 1000), kAdvice);
  Log(LogLevel::kWarning, problem);
  return absl::InvalidArgumentError(problem);
}

v1::GetModelResponse Describe(const model::Model& model,
                              const SchedulerServerOptions& options) {
  const std::string& name = options.model_name;
  v1::GetModelResponse description;
  description.set_name(RepairUtf8(name.empty() ? model.name() : name));
  description.set_architecture(model.config().architecture);
  description.set_max_context(model.config().max_context);
  description.set_vocabulary_size(model.config().vocabulary_size);
  const int chunk = options.dispatch.prefill.chunk;
  description.set_prefill_chunk(chunk > 0 ? chunk : kPrefixTokens);
  *description.mutable_default_sampling() = WithDefaults(
      DefaultSampling(options.sampling),
      options.ignore_model_sampling ? v1::SamplingOptions()
                                    : DefaultSampling(model.config().sampling));
  if (options.max_tokens)
    description.set_default_max_tokens(*options.max_tokens);
  return description;
}

absl::Status CheckSecrets(const SchedulerServerOptions& options) {
  PSA_RETURN_IF_ERROR(CheckBearerToken(kApiKey, options.api_key));
  PSA_RETURN_IF_ERROR(CheckBearerToken(kAdminSecret, options.admin_secret));
  if (!options.api_key.empty() && (options.api_key == options.admin_secret ||
                                   options.api_key == options.worker_secret)) {
    return absl::InvalidArgumentError(
        "--api-key must differ from --admin-secret and --worker-secret, since "
        "every client knows it");
  }
  return absl::OkStatus();
}

// Each tick counts as one period, however late it is. So time that this process
// spends frozen is not held against workers and requests.
void KeepTime(const std::stop_token& stop, Scheduler& scheduler,
              const std::function<void()>& each_second) {
  constexpr int kTicksInSecond = 10;
  constexpr std::chrono::duration<double> kPeriod(1.0 / kTicksInSecond);
  std::mutex mutex;
  std::condition_variable_any stopped;
  std::unique_lock lock(mutex);
  for (int ticks = 0; !stopped.wait_for(
           lock, stop, kPeriod, [&] { return stop.stop_requested(); });) {
    scheduler.Tick(kPeriod.count());
    if (++ticks < kTicksInSecond) continue;
    ticks = 0;
    each_second();
  }
}

class Server final : public SchedulerServer {
 public:
  ~Server() override {
    if (scheduler_) scheduler_->Shutdown();
  }

  absl::Status Open(const SchedulerServerOptions& options) {
    PSA_RETURN_IF_ERROR(CheckSecrets(options));
    on_heartbeat_ = options.on_heartbeat;
    PSA_ASSIGN_OR_RETURN(const std::unique_ptr<model::Model> model,
                         model::Model::Open(options.model_path, options.rope));
    PSA_RETURN_IF_ERROR(MakeApi(*model, options));
    const std::string fingerprint = model->Fingerprint();
    PSA_RETURN_IF_ERROR(model->CheckUnchanged());
    PSA_ASSIGN_OR_RETURN(addresses_,
                         options.private_target.empty()
                             ? ListenPublicly(options)
                             : ListenPrivately(options.private_target));
    PSA_ASSIGN_OR_RETURN(workers_,
                         ListenForWorkers({.target = options.worker_target,
                                           .secret = options.worker_secret,
                                           .model_fingerprint = fingerprint,
                                           .tls = options.tls},
                                          *scheduler_));
    clock_ = std::jthread(KeepTime, std::ref(*scheduler_), [this] {
      if (was_healthy_) on_heartbeat_(addresses_);
    });
    Log(LogLevel::kInfo,
        "listening at " + addresses_ + "; waiting for a worker");
    return absl::OkStatus();
  }

  void StopAccepting() override { scheduler_->StopAccepting(); }
  bool idle() const override { return api_->idle(); }

 private:
  absl::Status MakeApi(const model::Model& model,
                       const SchedulerServerOptions& options) {
    PSA_ASSIGN_OR_RETURN(tokenizer_, model.LoadTokenizer());
    const std::string& path = options.chat_template_path;
    absl::StatusOr<ChatEncoder> chat =
        path.empty() ? LoadModelTemplate(model, *tokenizer_, options.chat_date)
                     : LoadTemplateFile(path, *tokenizer_, options.chat_date);
    if (!path.empty()) PSA_RETURN_IF_ERROR(chat.status());
    // Health needs a worker, and so changes only once all listeners are open.
    scheduler_.emplace(*tokenizer_, options.dispatch, [this](bool healthy) {
      grpc_->SetServing(healthy);
      if (!healthy || was_healthy_) return;
      on_heartbeat_(addresses_);
      was_healthy_ = true;
    });
    api_.emplace(Describe(model, options), *tokenizer_, std::move(chat),
                 *scheduler_, options.api_key);
    remote_admin_ = NewRemoteAdminService(*scheduler_, api_->GetModel().name(),
                                          options.admin_secret);
    return absl::OkStatus();
  }

  absl::StatusOr<std::string> ListenPrivately(const std::string& target) {
    PSA_ASSIGN_OR_RETURN(grpc_,
                         GrpcApi::Start(target, {}, *api_, *remote_admin_));
    return "grpc=" + target;
  }

  absl::StatusOr<std::string> ListenPublicly(
      const SchedulerServerOptions& options) {
    PSA_ASSIGN_OR_RETURN(const TcpHost host, TcpHost::Resolve(options.host));
    PSA_RETURN_IF_ERROR(host.CheckFree(options.http_port, "--port"));
    const RouteOptions routes = {options.metrics_sockets,
                                 options.reasoning_keys, !options.no_page,
                                 [this] { return grpc_port_.load(); }};
    PSA_ASSIGN_OR_RETURN(
        routes_, WithCors(NewHttpApi(*api_, routes), options.allowed_origins));
    PSA_ASSIGN_OR_RETURN(http_, ListenForHttp(host.address(), options.http_port,
                                              *routes_, options.tls));
    PSA_RETURN_IF_ERROR(host.CheckFree(options.grpc_port, "--grpc-port"));
    PSA_ASSIGN_OR_RETURN(
        grpc_, GrpcApi::Start(host.With(options.grpc_port), options.tls, *api_,
                              *remote_admin_));
    grpc_port_ = grpc_->port();
    PSA_ASSIGN_OR_RETURN(
        local_admin_,
        ListenForLocalAdmin(*scheduler_, api_->GetModel().name(),
                            NewAdminSocketName(host.With(grpc_->port()))));
    if (!host.is_loopback() && options.api_key.empty()) {
      Log(LogLevel::kWarning,
          "listening beyond loopback without --api-key: anyone who can reach "
          "this machine can use the server");
    }
    return absl::StrCat("grpc=", host.With(grpc_->port()),
                        " http=", host.With(http_->port()));
  }

  // Each may use those above it.
  std::string addresses_;
  std::function<void(const std::string&)> on_heartbeat_;
  std::atomic<bool> was_healthy_ = false;
  std::atomic<int> grpc_port_ = 0;
  std::unique_ptr<model::Tokenizer> tokenizer_;
  std::optional<Scheduler> scheduler_;
  std::optional<Api> api_;
  std::shared_ptr<grpc::Service> remote_admin_;
  std::unique_ptr<HttpHandler> routes_;
  std::unique_ptr<Listener> http_;
  std::unique_ptr<GrpcApi> grpc_;
  std::unique_ptr<Listener> local_admin_;
  std::unique_ptr<Listener> workers_;
  std::jthread clock_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<SchedulerServer>> SchedulerServer::Start(
    const SchedulerServerOptions& options) {
  auto server = std::make_unique<Server>();
  PSA_RETURN_IF_ERROR(server->Open(options));
  return server;
}

}  // namespace psa::scheduler
