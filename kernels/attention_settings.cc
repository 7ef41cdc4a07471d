#include "kernels/attention_settings.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "kernels/summary.h"

namespace psa::kernels {

absl::Status Validate(const AttentionSettings& settings) {
  // Written so that NaN fails.
  if (!(settings.threshold > 0 && settings.threshold <= 1)) {
    return absl::InvalidArgumentError(absl::StrCat(
        "the threshold must lie in (0, 1], but is ", settings.threshold));
  }
  if (!(settings.prefill_threshold > 0 && settings.prefill_threshold <= 1)) {
    return absl::InvalidArgumentError(
        absl::StrCat("the prefill threshold must lie in (0, 1], but is ",
                     settings.prefill_threshold));
  }
  if (settings.top_k_blocks < 2) {
    return absl::InvalidArgumentError(
        absl::StrCat("top-k must read at least 2 blocks, but is set to ",
                     settings.top_k_blocks));
  }
  if (!(settings.score_gap > 0)) {
    return absl::InvalidArgumentError(absl::StrCat(
        "the score gap must be above 0, but is ", settings.score_gap));
  }
  if (FindSummary(settings.summary) == nullptr) {
    return absl::InvalidArgumentError(
        absl::StrCat("there is no summary \"", settings.summary,
                     "\"; choose from ", absl::StrJoin(SummaryNames(), ", ")));
  }
  if (settings.PrefillsProgressively() && settings.RanksBlocks() &&
      settings.summary != "sketch") {
    return absl::InvalidArgumentError(
        absl::StrCat("progressive prefill needs the summary \"sketch\", but "
                     "blocks are ranked by \"",
                     settings.summary, "\""));
  }
  return absl::OkStatus();
}

}  // namespace psa::kernels
