#include "cli/flags/request_attention_flags.h"

#include <optional>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "base/attention_settings.h"
#include "base/status_macros.h"

namespace psa::cli {
namespace {

absl::StatusOr<double> ParseNumber(absl::string_view flag,
                                   absl::string_view text) {
  double number = 0;
  if (absl::SimpleAtod(text, &number)) return number;
  return absl::InvalidArgumentError(absl::StrCat(flag, " must be a number"));
}

}  // namespace

void AddRequestAttentionFlags(Command& command) {
  command.AddFlag("attention", &command.Own<std::string>(),
                  AttentionModeChoices() + "; by default the server's");
  command.AddFlag("threshold", &command.Own<std::optional<double>>(),
                  "The share of the attention weight to cover");
  command.AddFlag("max-error", &command.Own<std::optional<double>>(),
                  "Stop by this bound on the error, in place of --threshold");
  command.AddFlag("top-k-blocks", &command.Own<std::optional<int>>(),
                  "The blocks that topk reads");
  command.AddFlag("prefill", &command.Own<std::string>(),
                  "exact or progressive; by default the server's");
  command.AddFlag("prefill-threshold", &command.Own<std::optional<double>>(),
                  "The share of the attention weight that prefill covers");
}

absl::StatusOr<v1::AttentionOptions> GivenAttention(const Command& command) {
  v1::AttentionOptions attention;
  Environment given = command.GivenFlags();
  if (command.Given("attention")) {
    const auto mode = ParseAttentionMode(given["PSA_ATTENTION"]);
    if (!mode) {
      return absl::InvalidArgumentError(
          absl::StrCat("--attention must be ", AttentionModeChoices()));
    }
    attention.set_mode(static_cast<v1::AttentionMode>(*mode));
  }
  if (command.Given("threshold")) {
    PSA_ASSIGN_OR_RETURN(const double threshold,
                         ParseNumber("--threshold", given["PSA_THRESHOLD"]));
    attention.set_threshold(threshold);
  }
  if (command.Given("max-error")) {
    PSA_ASSIGN_OR_RETURN(const double error,
                         ParseNumber("--max-error", given["PSA_MAX_ERROR"]));
    // As for a server, 0 leaves it to the threshold.
    if (error != 0) attention.set_max_error(error);
  }
  if (command.Given("top-k-blocks")) {
    uint32_t blocks = 0;
    if (!absl::SimpleAtoi(given["PSA_TOP_K_BLOCKS"], &blocks)) {
      return absl::InvalidArgumentError("--top-k-blocks must be at least 2");
    }
    attention.set_top_k_blocks(blocks);
  }
  if (command.Given("prefill")) {
    const auto mode = ParsePrefillMode(given["PSA_PREFILL"]);
    if (!mode) {
      return absl::InvalidArgumentError(
          absl::StrCat("--prefill must be ", PrefillModeChoices()));
    }
    attention.set_prefill(static_cast<v1::PrefillMode>(*mode));
  }
  if (command.Given("prefill-threshold")) {
    PSA_ASSIGN_OR_RETURN(
        const double threshold,
        ParseNumber("--prefill-threshold", given["PSA_PREFILL_THRESHOLD"]));
    attention.set_prefill_threshold(threshold);
  }
  return attention;
}

}  // namespace psa::cli
