#include "cli/flags/supervisor_flags.h"

#include <algorithm>
#include <iostream>
#include <utility>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "cli/flags/flag_bounds.h"
#include "cli/flags/model_flags.h"
#include "cli/flags/process_flags.h"
#include "kernels/cuda/loader.h"
#include "kvstore/daemon/store_options.h"
#include "model/model.h"

namespace psa::cli {
namespace {

// If there is no GPU, it is for the worker to say why.
int DefaultWorkers(const Environment& settings) {
  const auto device = settings.find("PSA_DEVICE");
  if (device != settings.end() && device->second != "auto" &&
      device->second != "cuda") {
    return 1;
  }
  const absl::StatusOr<kernels::GpuDriver*> driver = kernels::LoadCudaDriver();
  if (!driver.ok()) return 1;
  const auto gpus = (*driver)->List();
  return gpus.ok() ? static_cast<int>(gpus->size()) : 1;
}

absl::Status ReadSeconds(const Environment& settings,
                         const std::string& variable, double* seconds) {
  const auto found = settings.find(variable);
  if (found == settings.end() || absl::SimpleAtod(found->second, seconds))
    return absl::OkStatus();
  return absl::InvalidArgumentError(absl::StrCat(variable, " is no number"));
}

}  // namespace

void AddChildFlags(Command& command) {
  command.Own<SharedWorkerFlags>().AddTo(command);
  command.Own<SharedKvStoreFlags>().AddTo(command);
}

absl::StatusOr<Environment> SettingsForChildren(const Command& command) {
  Environment settings = command.GivenFlags();
  PSA_ASSIGN_OR_RETURN(const LocatedModel model, LocateModel(command));
  settings["PSA_MODEL"] = model.path;
  if (const auto draft = settings.find("PSA_DRAFT_MODEL");
      draft != settings.end() && !draft->second.empty()) {
    PSA_ASSIGN_OR_RETURN(const SourceOptions options,
                         ReadSourceOptions(command));
    PSA_ASSIGN_OR_RETURN(const LocatedModel located,
                         LocateModel(draft->second, options));
    draft->second = located.path;
  }
  // The children take the files as they now are, and give no advice of their
  // own.
  settings["PSA_QUANTIZE"] = "none";
  if (!model.hub_name.empty())
    settings.try_emplace("PSA_SERVED_MODEL_NAME", model.hub_name);
  return settings;
}

absl::StatusOr<supervisor::SupervisorOptions> OptionsForChildren(
    Environment settings, int workers) {
  PSA_RETURN_IF_ERROR(CheckBounds(
      {{"workers", static_cast<double>(workers), 0, kvstore::kMaxPools}}));
  supervisor::Timeouts timeouts;
  PSA_RETURN_IF_ERROR(
      ReadSeconds(settings, "PSA_STEP_TIMEOUT", &timeouts.step_seconds));
  PSA_RETURN_IF_ERROR(
      ReadSeconds(settings, "PSA_DRAIN_TIMEOUT", &timeouts.drain_seconds));
  PSA_RETURN_IF_ERROR(CheckTimeouts(timeouts));
  PSA_ASSIGN_OR_RETURN(auto model, model::Model::Open(settings["PSA_MODEL"]));

  if (workers == 0) workers = DefaultWorkers(settings);
  // Left alone, each worker would take every core.
  if (workers > 1 &&
      settings.try_emplace("PSA_THREADS", "0").first->second == "0") {
    settings["PSA_THREADS"] =
        std::to_string(std::max(1, UsableCores() / workers));
  }
  return supervisor::SupervisorOptions{.settings = std::move(settings),
                                       .timeouts = timeouts,
                                       .workers = workers,
                                       .model = std::move(model)};
}

void DaemonFlags::AddTo(Command& command) {
  AddChildFlags(command);
  command.AddFlag("workers", &workers,
                  "How many workers; 0 for one on each GPU, or else one");
  log.AddTo(command);
}

void AnnounceReady(const std::string& addresses) {
  if (ConfiguredLogFormat() == LogFormat::kJson) {
    Log(LogLevel::kInfo, "ready: " + addresses);
  } else {
    std::cerr << "ready: " + addresses + "\n";
  }
}

}  // namespace psa::cli
