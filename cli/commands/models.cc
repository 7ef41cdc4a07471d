// The commands that show and delete the models on this machine.

#include <algorithm>
#include <filesystem>
#include <iostream>
#include <string>
#include <system_error>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/text/json.h"
#include "bench/table.h"
#include "cli/commands/commands.h"
#include "cli/flags/model_source.h"
#include "cli/output/console.h"

namespace psa::cli {
namespace {

using model::StoredModel;

absl::Status List(bool as_json) {
  PSA_ASSIGN_OR_RETURN(const std::vector<StoredModel> models,
                       ListStoredModels());
  Json json = Json::array();
  bench::Table table = {.header = {"model", "size"}};
  for (const auto& [name, path, bytes, parts] : models) {
    json.push_back({{"name", name}, {"bytes", bytes}, {"path", path.string()}});
    table.rows.push_back({name, FormatBytes(bytes)});
  }
  if (as_json) {
    std::cout << DumpJson(json) << "\n";
  } else if (models.empty()) {
    Tell("There are no models yet; `psa pull OWNER/REPO` fetches one.\n");
  } else {
    std::cout << ToText(table);
  }
  return absl::OkStatus();
}

// One name can stand for several copies, made from successive commits.
absl::StatusOr<std::vector<StoredModel>> Find(const std::string& name) {
  PSA_ASSIGN_OR_RETURN(std::vector<StoredModel> models, ListStoredModels());
  std::string variants;
  for (const StoredModel& model : models) {
    if (absl::StartsWithIgnoreCase(model.name, name + ":"))
      absl::StrAppend(&variants, variants.empty() ? "" : ", ", model.name);
  }
  std::erase_if(models, [&](const StoredModel& model) {
    return !absl::EqualsIgnoreCase(model.name, name);
  });
  if (!models.empty()) return models;
  return absl::NotFoundError(absl::StrCat(
      "there is no model \"", name, "\"; ",
      variants.empty() ? "`psa list` shows the names" : "name one of ",
      variants));
}

absl::Status Delete(const StoredModel& model) {
  for (const std::filesystem::path& part : model.parts) {
    std::error_code error;
    std::filesystem::remove_all(part, error);
    if (!error) continue;
    return absl::ErrnoToStatus(error.value(), "cannot delete " + part.string());
  }
  Tell(absl::StrCat("deleted ", Printable(model.name), " (",
                    FormatBytes(model.bytes), ")\n"));
  return absl::OkStatus();
}

absl::Status Remove(const std::vector<std::string>& names) {
  // Nothing is deleted unless every name is right.
  for (const std::string& name : names)
    PSA_RETURN_IF_ERROR(Find(name).status());
  for (const std::string& name : names) {
    // What a model alone owns depends on which others are left.
    for (const StoredModel& model :
         Find(name).value_or(std::vector<StoredModel>()))
      PSA_RETURN_IF_ERROR(Delete(model));
  }
  return absl::OkStatus();
}

}  // namespace

void AddModelsCommands(Command& root) {
  constexpr int kMostNames = 100;
  Command& list =
      root.AddSubcommand("list", "List the fetched and the quantised models");
  bool& json = list.Own<bool>();
  list.AddFlag("json", &json, "Print JSON, with the paths, instead of a table");
  list.OnRun([&json] { return List(json); });

  Command& remove =
      root.AddSubcommand("rm", "Delete fetched or quantised models");
  auto& names = remove.Own<std::vector<std::string>>();
  remove.AddArguments("names", &names, 1, kMostNames, "As `list` shows them");
  remove.OnRun([&names] { return Remove(names); });
}

}  // namespace psa::cli
