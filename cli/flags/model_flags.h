#ifndef PSA_CLI_FLAGS_MODEL_FLAGS_H_
#define PSA_CLI_FLAGS_MODEL_FLAGS_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "cli/flags/command.h"
#include "cli/flags/model_source.h"
#include "model/model.h"
#include "model/rope_overrides.h"

namespace psa::cli {

// The flags that say which model to run.
class ModelFlags {
 public:
  // Adds --model, --quantize, and llama.cpp's flags for RoPE. `command` must
  // outlive this object.
  void AddTo(Command& command);

  absl::StatusOr<LocatedModel> Locate() const;
  absl::StatusOr<std::unique_ptr<model::Model>> Open() const;

  const model::RopeOverrides& rope() const { return rope_; }

 private:
  const Command* command_ = nullptr;
  model::RopeOverrides rope_;
};

// For the parts of a cluster, which must not each fall back on their own.
absl::Status RequireModel(const Command& command);

void AddQuantizeFlag(Command& command);
// For a command that has that flag.
absl::StatusOr<SourceOptions> ReadSourceOptions(const Command& command);

// Finds what --model names, or else the default, as model_source.h says.
absl::StatusOr<LocatedModel> LocateModel(const Command& command);

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_MODEL_FLAGS_H_
