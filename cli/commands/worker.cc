#include <unistd.h>

#include <climits>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "cli/commands/commands.h"
#include "cli/flags/model_flags.h"
#include "cli/flags/process_flags.h"
#include "kvstore/client/grpc_link.h"
#include "monitoring/metrics_socket.h"
#include "supervisor/heartbeat.h"
#include "supervisor/stop_signals.h"
#include "worker/metrics.h"
#include "worker/scheduler_link.h"
#include "worker/speculation/mtp_head.h"
#include "worker/speculation/small_model.h"
#include "worker/speculation/speculator.h"
#include "worker/watchdog.h"

namespace psa::cli {
namespace {

struct WorkerFlags : SharedWorkerFlags {
  LinkFlags link;
  SupervisedFlags supervised;
  int index = 0;
  std::string kvstore_socket = "psa-kvstore";
};

absl::Status Validate(const WorkerFlags& flags) {
  PSA_RETURN_IF_ERROR(flags.link.Validate());
  if (flags.index < 0)
    return absl::InvalidArgumentError("--worker-index must be at least 0");
  if (!(flags.audit_rate >= 0 && flags.audit_rate <= 1)) {
    return absl::InvalidArgumentError(absl::StrCat(
        "--audit-rate must lie in [0, 1], but is ", flags.audit_rate));
  }
  return absl::OkStatus();
}

std::string WorkerName(const WorkerFlags& flags) {
  char host[HOST_NAME_MAX + 1] = {};
  gethostname(host, HOST_NAME_MAX);
  const std::string& node = flags.link.node_name;
  return absl::StrCat(node.empty() ? host : node, "/", flags.index);
}

// Returns null if there is none.
absl::StatusOr<std::unique_ptr<worker::DraftModel>> LoadDraftModel(
    const std::string& name, const model::Model& target,
    const worker::EngineOptions& options) {
  if (name.empty()) return nullptr;
  PSA_ASSIGN_OR_RETURN(const LocatedModel located, LocateModel(name, {}));
  PSA_ASSIGN_OR_RETURN(auto model, model::Model::Open(located.path));
  return worker::LoadSmallModel(std::move(model), target, options.threads);
}

// Returns null if the model has no head, or one that does not load. The model
// is then served without it.
std::unique_ptr<worker::DraftModel> TryMtpHead(const model::Model& model,
                                               worker::Engine& engine) {
  auto head = worker::LoadMtpHead(model, engine);
  if (!head.ok()) {
    Log(LogLevel::kWarning, "the model's multi-token head is not used",
        {{"why", head.status().message()}});
    return nullptr;
  }
  if (*head != nullptr)
    Log(LogLevel::kInfo, "drafting with the model's multi-token head");
  return *std::move(head);
}

absl::Status RunWorker(const WorkerFlags& flags) {
  PSA_RETURN_IF_ERROR(flags.supervised.Apply(
      flags.index == 0 ? "worker" : absl::StrCat("worker-", flags.index)));
  PSA_RETURN_IF_ERROR(Validate(flags));
  PSA_ASSIGN_OR_RETURN(worker::EngineOptions options, flags.engine.Options());
  PSA_ASSIGN_OR_RETURN(const bool speculates, ParseSpeculate(flags.speculate));
  options.worker_index = flags.index;
  options.cache_replies = !flags.no_reply_cache;

  const supervisor::StopSignals signals;
  supervisor::Heartbeat heartbeat(flags.supervised.ready_fd);
  worker::WorkerMetrics metrics(flags.index);
  PSA_ASSIGN_OR_RETURN(
      const auto metrics_socket,
      monitoring::MetricsSocket::Open(flags.supervised.metrics_socket,
                                      [&] { return metrics.Text(); }));
  PSA_ASSIGN_OR_RETURN(const auto link,
                       worker::SchedulerLink::Create(
                           {.target = flags.link.scheduler,
                            .tls = flags.link.tls,
                            .own_user_only = flags.supervised.ready_fd >= 0,
                            .on_joined =
                                [&heartbeat](bool joined) {
                                  heartbeat.Report(joined
                                                       ? supervisor::kServing
                                                       : supervisor::kLoaded);
                                }},
                           metrics));
  PSA_ASSIGN_OR_RETURN(
      const auto watch,
      worker::Watchdog::Start(signals, flags.link.timeouts, *link));

  PSA_ASSIGN_OR_RETURN(const auto model, flags.engine.OpenModel());
  v1::WorkerHello identity;
  identity.set_name(WorkerName(flags));
  identity.set_secret(flags.link.secret);
  identity.set_model_fingerprint(model->Fingerprint());
  PSA_ASSIGN_OR_RETURN(auto tokenizer, model->LoadTokenizer());
  const grammar::Vocabulary vocabulary(*tokenizer,
                                       model->config().vocabulary_size);
  tokenizer.reset();
  // Before the engine, whose pool is sized by what is free.
  PSA_ASSIGN_OR_RETURN(auto draft_model,
                       LoadDraftModel(flags.draft_model, *model, options));
  const auto kvstore =
      kvstore::NewKvStoreClient(flags.kvstore_socket, flags.index);
  PSA_ASSIGN_OR_RETURN(const auto engine,
                       worker::Engine::Create(*model, options, kvstore.get()));
  if (draft_model == nullptr && speculates)
    draft_model = TryMtpHead(*model, *engine);
  worker::Speculator speculator(speculates, std::move(draft_model));
  Log(LogLevel::kInfo,
      absl::StrCat(model->name(), " on ", engine->device(), ", context ",
                   engine->options().max_context, ", KV pool up to ",
                   FormatBytes(engine->budget().pool)));

  watch->Loaded(kvstore->lifeline());
  heartbeat.Report(supervisor::kLoaded);
  return link->Run(identity, *engine, flags.audit_rate,
                   *grammar::MatcherFactory::Create(vocabulary), speculator);
}

}  // namespace

void AddWorkerCommand(Command& root) {
  Command& command =
      root.AddSubcommand("worker", "Run a model for a scheduler");
  auto& flags = command.Own<WorkerFlags>();
  flags.AddTo(command);
  flags.link.AddTo(command);
  command.AddFlag("worker-index", &flags.index,
                  "Which of the kvstore's pools, and which GPU, to take");
  command.AddFlag("kvstore-socket", &flags.kvstore_socket,
                  "The name of the kvstore's socket");
  flags.supervised.AddTo(command);
  command.OnRun([&command, &flags] {
    PSA_RETURN_IF_ERROR(RequireModel(command));
    return RunWorker(flags);
  });
}

}  // namespace psa::cli
