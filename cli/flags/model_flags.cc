#include "cli/flags/model_flags.h"

#include <optional>

#include "base/status_macros.h"
#include "base/text/progress_bar.h"
#include "model/errors.h"
#include "model/hub/fetch.h"
#include "model/hub/name.h"

namespace psa::cli {

void ModelFlags::AddTo(Command& command) {
  command.AddPathFlag(
      "model", &model,
      "A GGUF file, a Hugging Face folder, or OWNER/REPO[:QUANT] on the hub");
  command.AddFlag("rope-scaling", &rope.scaling,
                  "none, linear or yarn, in place of the model's");
  command.AddFlag("rope-scale", &rope.scale,
                  "The factor by which RoPE scaling extends the context");
  command.AddFlag("rope-freq-scale", &rope.freq_scale,
                  "The inverse of --rope-scale");
  command.AddFlag("rope-freq-base", &rope.freq_base, "RoPE's base frequency");
  command.AddFlag("yarn-orig-ctx", &rope.yarn_orig_ctx,
                  "The context that YaRN extends");
  command.AddFlag("yarn-ext-factor", &rope.yarn_ext_factor,
                  "YaRN's share of extrapolation; 0 is linear scaling");
  command.AddFlag("yarn-attn-factor", &rope.yarn_attn_factor,
                  "Multiplies RoPE's magnitude");
  command.AddFlag("yarn-beta-fast", &rope.yarn_beta_fast,
                  "YaRN leaves channels that rotate more often than this");
  command.AddFlag(
      "yarn-beta-slow", &rope.yarn_beta_slow,
      "YaRN fully scales channels that rotate less often than this");
}

absl::StatusOr<std::unique_ptr<model::Model>> ModelFlags::Open() const {
  PSA_ASSIGN_OR_RETURN(const LocatedModel located, LocateModel(model));
  return model::Model::Open(located.path, rope);
}

absl::StatusOr<LocatedModel> LocateModel(const std::string& model) {
  if (model.empty()) return absl::InvalidArgumentError("--model is required");
  const std::optional<model::HubName> name = model::ParseHubName(model);
  if (!name || model::SuggestsPath(model)) return LocatedModel{model};
  ProgressBar bar;
  const absl::StatusOr<std::string> path =
      model::FetchModel(*name, {.on_progress = bar.Callback()});
  if (!path.ok())
    return model::Locate(model + " is no local path, and cannot be fetched",
                         path.status());
  return LocatedModel{*path, model};
}

}  // namespace psa::cli
