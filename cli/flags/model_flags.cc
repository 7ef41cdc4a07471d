#include "cli/flags/model_flags.h"

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "model/errors.h"

namespace psa::cli {

void ModelFlags::AddTo(Command& command) {
  command_ = &command;
  command.AddPathFlag(
      "model", &command.Own<std::string>(),
      absl::StrCat("A GGUF file, a Hugging Face folder, OWNER/REPO[:QUANT] on "
                   "the hub, or demo; on one machine the default is ",
                   kDefaultModel));
  AddQuantizeFlag(command);
  command.AddFlag("rope-scaling", &rope_.scaling,
                  "none, linear or yarn, in place of the model's");
  command.AddFlag("rope-scale", &rope_.scale,
                  "The factor by which RoPE scaling extends the context");
  command.AddFlag("rope-freq-scale", &rope_.freq_scale,
                  "The inverse of --rope-scale");
  command.AddFlag("rope-freq-base", &rope_.freq_base, "RoPE's base frequency");
  command.AddFlag("yarn-orig-ctx", &rope_.yarn_orig_ctx,
                  "The context that YaRN extends");
  command.AddFlag("yarn-ext-factor", &rope_.yarn_ext_factor,
                  "YaRN's share of extrapolation; 0 is linear scaling");
  command.AddFlag("yarn-attn-factor", &rope_.yarn_attn_factor,
                  "Multiplies RoPE's magnitude");
  command.AddFlag("yarn-beta-fast", &rope_.yarn_beta_fast,
                  "YaRN leaves channels that rotate more often than this");
  command.AddFlag(
      "yarn-beta-slow", &rope_.yarn_beta_slow,
      "YaRN fully scales channels that rotate less often than this");
}

absl::StatusOr<LocatedModel> ModelFlags::Locate() const {
  return LocateModel(*command_);
}

absl::StatusOr<std::unique_ptr<model::Model>> ModelFlags::Open() const {
  PSA_ASSIGN_OR_RETURN(const LocatedModel located, Locate());
  return model::Model::Open(located.path, rope_);
}

absl::Status RequireModel(const Command& command) {
  return command.Given("model")
             ? absl::OkStatus()
             : absl::InvalidArgumentError("--model is required");
}

void AddQuantizeFlag(Command& command) {
  command.AddFlag("quantize", &command.Own<std::string>(),
                  "none, q8_0 or q4_k_m: quantise 16- and 32-bit weights, and "
                  "keep the result for the next start");
}

absl::StatusOr<SourceOptions> ReadSourceOptions(const Command& command) {
  if (!command.Given("quantize")) return SourceOptions();
  const std::string name = command.GivenFlags()["PSA_QUANTIZE"];
  if (const auto quantization = model::ParseQuantization(name))
    return SourceOptions{quantization};
  return absl::InvalidArgumentError(absl::StrCat(
      "--quantize must be none, q8_0 or q4_k_m, not ", model::Quoted(name)));
}

absl::StatusOr<LocatedModel> LocateModel(const Command& command) {
  PSA_ASSIGN_OR_RETURN(const SourceOptions options, ReadSourceOptions(command));
  return command.Given("model")
             ? LocateModel(command.GivenFlags()["PSA_MODEL"], options)
             : LocateDefaultModel(options);
}

}  // namespace psa::cli
