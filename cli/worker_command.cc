#include "cli/worker_command.h"

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "cli/engine_flags.h"
#include "kvstore/client.h"
#include "monitoring/log.h"
#include "worker/scheduler_link.h"

namespace psa {
namespace {

struct WorkerFlags {
  EngineFlags engine;
  double audit_rate = 0.01;
  std::string scheduler;
  std::string secret;
  std::string kvstore_socket = "psa-kvstore";
  bool quiet = false;
};

WorkerFlags& AddSharedFlags(Command& command) {
  auto& flags = command.Own<WorkerFlags>();
  flags.engine.AddTo(command);
  command.AddFlag("audit-rate", &flags.audit_rate,
                  "The share of decode steps that also measure the true "
                  "attention weight covered");
  return flags;
}

absl::Status RunWorker(const WorkerFlags& flags) {
  ConfigureLog("worker", flags.quiet ? LogLevel::kWarning : LogLevel::kInfo);
  if (flags.scheduler.empty() || flags.secret.empty()) {
    return absl::InvalidArgumentError(
        "--scheduler and --worker-secret are required");
  }
  if (!(flags.audit_rate >= 0 && flags.audit_rate <= 1)) {
    return absl::InvalidArgumentError(absl::StrCat(
        "--audit-rate must lie in [0, 1], but is ", flags.audit_rate));
  }
  PSA_ASSIGN_OR_RETURN(const EngineOptions options, flags.engine.Options());
  PSA_ASSIGN_OR_RETURN(const auto model, flags.engine.OpenModel());
  const std::string fingerprint = model->Fingerprint();
  const std::unique_ptr<SlotSource> kvstore =
      NewKvStoreClient(flags.kvstore_socket);
  PSA_ASSIGN_OR_RETURN(const auto engine,
                       Engine::Create(*model, options, kvstore.get()));
  Log(LogLevel::kInfo,
      absl::StrCat(model->name(), " on ", engine->device(), ", context ",
                   engine->options().max_context, ", KV pool up to ",
                   FormatBytes(engine->budget().pool)));

  PlanRunner runner(*engine, flags.audit_rate);
  v1::WorkerHello hello = runner.Hello();
  hello.set_secret(flags.secret);
  hello.set_model_fingerprint(fingerprint);
  return RunPlansFrom(flags.scheduler, hello, runner);
}

}  // namespace

void AddWorkerFlags(Command& command) { AddSharedFlags(command); }

void AddWorkerCommand(Command& root) {
  Command& command =
      root.AddSubcommand("worker", "Run a model for a scheduler");
  WorkerFlags& flags = AddSharedFlags(command);
  command.AddFlag("scheduler", &flags.scheduler,
                  "The scheduler's --worker-listen address");
  command.AddFlag("worker-secret", &flags.secret,
                  "The scheduler's secret for workers");
  command.AddFlag("kvstore-socket", &flags.kvstore_socket,
                  "The name of the kvstore's socket");
  command.AddFlag("quiet", &flags.quiet, "Log only warnings and errors");
  command.OnRun([&flags] { return RunWorker(flags); });
}

}  // namespace psa
