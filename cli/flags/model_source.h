// From what a user calls a model to the files that are opened.

#ifndef PSA_CLI_FLAGS_MODEL_SOURCE_H_
#define PSA_CLI_FLAGS_MODEL_SOURCE_H_

#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/hub/inventory.h"
#include "model/quantize/quantization.h"

namespace psa::cli {

// It is under the Apache License, and has a context of 32K and a KV that is
// large beside its weights.
inline constexpr char kDefaultModel[] = "Qwen/Qwen3-0.6B-GGUF";
// What --model and `psa pull` call the demo model.
inline constexpr char kDemoModel[] = "demo";

struct LocatedModel {
  std::string path;
  // As it was typed, if the model is from the hub; else empty.
  std::string hub_name;
};

struct SourceOptions {
  // Unset if the user has not chosen.
  std::optional<model::Quantization> quantization;
  // Whether to refuse a model that is not supported, before its weights come.
  bool check = true;
};

// These fetch and quantise what is missing, and show their progress. That may
// take long, so call them while signals still end the process.

// `name` is OWNER/REPO[:QUANT] or kDemoModel.
absl::StatusOr<LocatedModel> PullModel(const std::string& name,
                                       const SourceOptions& options);
// `name` may also be a path, which wins.
absl::StatusOr<LocatedModel> LocateModel(const std::string& name,
                                         const SourceOptions& options);
// If the default model cannot be fetched, the demo model stands in.
absl::StatusOr<LocatedModel> LocateDefaultModel(const SourceOptions& options);

// What has been fetched or quantised, sorted by name. Where it can be, that
// name is what --model takes.
absl::StatusOr<std::vector<model::StoredModel>> ListStoredModels();

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_MODEL_SOURCE_H_
