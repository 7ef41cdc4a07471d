#include <iostream>
#include <string>
#include <vector>

#include "base/log.h"
#include "base/status_macros.h"
#include "cli/commands/commands.h"
#include "cli/flags/model_flags.h"
#include "model/errors.h"
#include "model/model.h"

namespace psa::cli {
namespace {

struct PullFlags {
  std::vector<std::string> names;
  bool no_check = false;
};

absl::StatusOr<std::string> Pull(const std::string& name,
                                 const SourceOptions& options) {
  PSA_ASSIGN_OR_RETURN(const LocatedModel located, PullModel(name, options));
  if (options.check)
    PSA_RETURN_IF_ERROR(model::Model::Open(located.path).status());
  return located.path;
}

absl::Status RunPull(const Command& command, const PullFlags& flags) {
  PSA_ASSIGN_OR_RETURN(SourceOptions options, ReadSourceOptions(command));
  options.check = !flags.no_check;
  for (const std::string& name : flags.names) {
    const absl::StatusOr<std::string> path = Pull(name, options);
    if (!path.ok()) return model::Locate(name, path.status());
    std::cout << Printable(*path) << "\n" << std::flush;
  }
  return absl::OkStatus();
}

}  // namespace

void AddPullCommand(Command& root) {
  constexpr int kMostNames = 100;
  Command& command = root.AddSubcommand(
      "pull", "Fetch models from Hugging Face, and print their paths");
  auto& flags = command.Own<PullFlags>();
  command.AddArguments("names", &flags.names, 1, kMostNames,
                       "Each is OWNER/REPO[:QUANT], or demo");
  command.AddFlag("no-check", &flags.no_check,
                  "Fetch even a model that is not supported");
  AddQuantizeFlag(command);
  command.OnRun([&command, &flags] { return RunPull(command, flags); });
}

}  // namespace psa::cli
