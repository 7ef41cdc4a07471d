#include "cli/flags/engine_flags.h"

#include <limits>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "base/status_macros.h"
#include "base/text/choices.h"
#include "kernels/kv/summary.h"
#include "worker/cache/eviction.h"

namespace psa::cli {

void EngineFlags::AddTo(Command& command) {
  model_.AddTo(command);
  command.AddFlag("device", &options_.device,
                  "auto, cpu, cuda, or reference (slow, for checking)");
  command.AddFlag("cpu-moe", &cpu_moe_,
                  "With a GPU, keep all routed experts on the CPU");
  command.AddFlag("n-cpu-moe", &options_.cpu_moe_layers,
                  "With a GPU, keep those of this many of the first layers on "
                  "the CPU; by default as few as leave the GPU room");
  command.AddFlag("threads", &options_.threads,
                  "Compute threads; 0 for one on each core");
  command.AddFlag(
      "max-context", &options_.max_context,
      "The most tokens in a prompt and its reply; 0 for the model's limit");
  command.AddFlag("kv-type", &options_.kv_type,
                  "How the KV cache is stored: k6v4, q8, f16, or auto, which "
                  "is the type in "
                  "which --cache-dir holds this model, and else q8");
  command.AddFlag("max-step-tokens", &options_.max_step_tokens,
                  "The most tokens in one forward pass; 0 for 256 on the CPU, "
                  "or up to 512 with many experts, and 2048 on a GPU");
  command.AddFlag("max-sequences", &options_.max_sequences,
                  "The most requests that run at once");
  command.AddFlag("eviction", &options_.cache.eviction,
                  "Which blocks a full pool gives up: " +
                      JoinChoices(worker::EvictionPolicyNames()));
  command.AddFlag("attention", &attention_,
                  "What decode reads: " + AttentionModeChoices());
  command.AddFlag(
      "threshold", &options_.attention.threshold,
      "The share of attention weight that progressive covers, in (0, 1]");
  command.AddFlag("max-error", &options_.attention.max_error,
                  "Above 0, the CPU stops by this bound on the error, such as "
                  "0.005, and not by --threshold");
  command.AddFlag("whole-blocks", &options_.attention.whole_blocks,
                  "Keep progressive from skipping the light rows of a block");
  command.AddFlag("top-k-blocks", &options_.attention.top_k_blocks,
                  "The 32-token blocks that topk reads");
  command.AddFlag(
      "summary", &options_.attention.summary,
      "What ranks the blocks: " + absl::StrJoin(kernels::SummaryNames(), ", "));
  command.AddFlag(
      "prefill", &prefill_,
      "What a prompt's tokens read: exact, progressive, or auto, "
      "which is progressive if decode is, unless a GPU is faster at exact");
  command.AddFlag(
      "prefill-threshold", &options_.attention.prefill_threshold,
      "The share of attention weight that progressive prefill covers");
}

absl::StatusOr<worker::EngineOptions> EngineFlags::Options() const {
  worker::EngineOptions options = options_;
  if (cpu_moe_) options.cpu_moe_layers = std::numeric_limits<int>::max();
  const auto mode = ParseAttentionMode(attention_);
  if (!mode) {
    return absl::InvalidArgumentError(
        absl::StrCat("--attention must be ", AttentionModeChoices(), ", not \"",
                     attention_, "\""));
  }
  options.attention.mode = *mode;
  const auto prefill = ParsePrefillMode(prefill_);
  if (!prefill) {
    return absl::InvalidArgumentError(absl::StrCat("--prefill must be ",
                                                   PrefillModeChoices(),
                                                   ", not \"", prefill_, "\""));
  }
  options.attention.prefill = *prefill;
  PSA_RETURN_IF_ERROR(Validate(options));
  return options;
}

}  // namespace psa::cli
