#ifndef PSA_CLI_FLAGS_ENGINE_FLAGS_H_
#define PSA_CLI_FLAGS_ENGINE_FLAGS_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "cli/flags/command.h"
#include "cli/flags/model_flags.h"
#include "model/model.h"
#include "worker/engine/engine_options.h"

namespace psa::cli {

// The flags of every command that runs a model.
class EngineFlags {
 public:
  // Adds the model's flags, --device, --threads, --max-context, --kv-type, the
  // step's limits, --attention, --threshold, --top-k-blocks and --summary.
  void AddTo(Command& command);

  // An error names the flag that is wrong.
  absl::StatusOr<worker::EngineOptions> Options() const;
  absl::StatusOr<std::unique_ptr<model::Model>> OpenModel() const {
    return model_.Open();
  }

 private:
  ModelFlags model_;
  std::string attention_ = AttentionModeName(AttentionMode::kProgressive);
  std::string prefill_ = "auto";
  worker::EngineOptions options_;
  bool cpu_moe_ = false;
};

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_ENGINE_FLAGS_H_
