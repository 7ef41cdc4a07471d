#include "kernels/read_rule.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "kernels/kv/summary.h"

namespace psa::kernels {
namespace {

// Rounding the keys inflates a sum of exponentials, so less is unread than the
// sketch says.
constexpr float kUnreadWeight = 0.6;
// A stored sketch has the middle of each key's cell, which deflates that sum,
// most of all in the sharpest heads. With this bias they too keep their
// threshold, and the others' estimates are then further above the truth.
constexpr float kStoredSketchBias = 0.55;
constexpr float kStoredUnreadWeight = 0.45;
// In a smaller head, choosing half the channels costs more time than it saves.
constexpr int kLeastHeadToHalve = 128;

}  // namespace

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
  if (!(settings.max_error >= 0 && settings.max_error <= 1)) {
    return absl::InvalidArgumentError(absl::StrCat(
        "the maximum error must lie in [0, 1], but is ", settings.max_error));
  }
  if (settings.max_error > 0 &&
      (settings.summary != "sketch" || settings.threshold == 1)) {
    return absl::InvalidArgumentError(
        "a maximum error needs the summary \"sketch\", and a threshold below "
        "1");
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

const Summary* SummaryFor(const AttentionSettings& settings) {
  if (settings.PrefillsProgressively()) return FindSummary("sketch");
  return settings.RanksBlocks() ? FindSummary(settings.summary) : nullptr;
}

ReadRule ReadRuleFor(const AttentionSettings& settings, int blocks,
                     const BlockLayout& layout) {
  if (settings.mode == AttentionMode::kTopK ||
      settings.mode == AttentionMode::kSinkWindow) {
    if (blocks <= settings.top_k_blocks) return {};
    return {.summary = settings.RanksBlocks() ? SummaryFor(settings) : nullptr,
            .max_blocks = settings.top_k_blocks};
  }
  if (!settings.RanksBlocks() || blocks <= settings.always_dense_blocks)
    return {};
  ReadRule rule = {.summary = SummaryFor(settings),
                   .threshold = settings.threshold,
                   .may_skip_rows = !settings.whole_blocks};
  if (!rule.has_estimates()) return rule;
  const bool stored = layout.stores_sketch();
  rule.unread_weight = stored ? kStoredUnreadWeight : kUnreadWeight;
  rule.sketch_bias = stored ? kStoredSketchBias : 0;
  rule.max_error = settings.max_error;
  rule.scores_half_sketch =
      rule.max_error > 0 && !stored && layout.head_size >= kLeastHeadToHalve;
  return rule;
}

}  // namespace psa::kernels
