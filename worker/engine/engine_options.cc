#include "worker/engine/engine_options.h"

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/text/choices.h"
#include "kernels/read_rule.h"
#include "worker/cache/eviction.h"

namespace psa::worker {
namespace {

constexpr int kMostStepTokens = 8192;

absl::Status CheckRange(absl::string_view flag, int value, int least,
                        int most) {
  if (value >= least && value <= most) return absl::OkStatus();
  return absl::InvalidArgumentError(absl::StrCat(
      flag, " must lie between ", least, " and ", most, ", but is ", value));
}

}  // namespace

absl::StatusOr<kernels::KvType> ParseKvTypeFlag(
    absl::string_view flag, const std::string& value,
    std::vector<absl::string_view> choices) {
  if (const auto type = kernels::ParseKvType(value)) return *type;
  for (const kernels::KvType type : kernels::kKvTypes)
    choices.push_back(InfoOf(type).name);
  return absl::InvalidArgumentError(absl::StrCat(
      flag, " must be ", JoinChoices(choices), ", not \"", value, "\""));
}

absl::Status Validate(const EngineOptions& options) {
  if (options.device != "auto" && options.device != "cpu" &&
      options.device != "cuda" && options.device != "reference") {
    return absl::InvalidArgumentError(
        absl::StrCat("--device must be auto, cpu, cuda or reference, not \"",
                     options.device, "\""));
  }
  if (options.kv_type != "auto") {
    PSA_RETURN_IF_ERROR(
        ParseKvTypeFlag("--kv-type", options.kv_type, {"auto"}).status());
  }
  PSA_RETURN_IF_ERROR(
      CheckRange("--worker-index", options.worker_index, 0, 1023));
  if (options.cpu_moe_layers.value_or(0) < 0)
    return absl::InvalidArgumentError("--n-cpu-moe must not be negative");
  PSA_RETURN_IF_ERROR(CheckRange("--threads", options.threads, 0, 1024));
  PSA_RETURN_IF_ERROR(
      CheckRange("--max-context", options.max_context, 0, kLongestContext));
  PSA_RETURN_IF_ERROR(CheckRange("--max-step-tokens", options.max_step_tokens,
                                 0, kMostStepTokens));
  PSA_RETURN_IF_ERROR(CheckRange(
      "--max-sequences", options.max_sequences, 1,
      options.max_step_tokens > 0 ? options.max_step_tokens : kMostStepTokens));
  PSA_RETURN_IF_ERROR(NewEvictionPolicy(options.cache.eviction).status());
  return kernels::Validate(options.attention);
}

}  // namespace psa::worker
