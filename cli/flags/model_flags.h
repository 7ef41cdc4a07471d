#ifndef PSA_CLI_FLAGS_MODEL_FLAGS_H_
#define PSA_CLI_FLAGS_MODEL_FLAGS_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "cli/flags/command.h"
#include "model/model.h"
#include "model/rope_overrides.h"

namespace psa::cli {

// The flags that say which model to run.
struct ModelFlags {
  // Adds --model, and llama.cpp's flags for RoPE.
  void AddTo(Command& command);

  absl::StatusOr<std::unique_ptr<model::Model>> Open() const;

  std::string model;
  model::RopeOverrides rope;
};

struct LocatedModel {
  std::string path;
  // As it was typed, if the model is from the hub; else empty.
  std::string hub_name;
};

// Finds what --model names, and fetches it if that is on the hub. That may take
// long, so call it while signals still end the process.
absl::StatusOr<LocatedModel> LocateModel(const std::string& model);

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_MODEL_FLAGS_H_
