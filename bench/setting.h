#ifndef PSA_BENCH_SETTING_H_
#define PSA_BENCH_SETTING_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/text/json.h"
#include "kernels/attention_settings.h"

namespace psa::bench {

// A way of attending, as one row of a comparison.
struct Setting {
  kernels::AttentionSettings attention;
  // If above 0, the blocks to read are this share of a prompt's.
  double block_share = 0;

  kernels::AttentionSettings ForPrompt(int tokens) const;

  // As ParseSettings takes it, such as "progressive:sketch:0.95". Settings with
  // the same name attend alike.
  std::string Name() const;
  // The name without its value, such as "progressive:sketch".
  std::string Rule() const;
  bool IsDense() const { return attention.mode == AttentionMode::kDense; }
  // Whether this is how the product attends unless told otherwise.
  bool IsDefault() const { return Name() == Setting().Name(); }
};

inline constexpr int kMaxSettings = 128;

// Dense, then the settings that `specs` name, then `extra`, each once. A spec
// is
//   dense
//   progressive[:SUMMARY]:THRESHOLD,...
//   topk[:SUMMARY]:BLOCKS,...          a count, or a share such as 25%
//   sink-window:BLOCKS,...
//   score-gap:GAP,...
// or a set: "default", a sample of every rule, or "all", a ladder of each.
// Each takes `extra`'s whole_blocks, and its summary unless one is given.
absl::StatusOr<std::vector<Setting>> ParseSettings(
    const std::vector<std::string>& specs,
    const kernels::AttentionSettings& extra);

// The fields that name `setting` in a row of JSON. Those that its mode does not
// use are null.
Json ToJson(const Setting& setting);

}  // namespace psa::bench

#endif  // PSA_BENCH_SETTING_H_
