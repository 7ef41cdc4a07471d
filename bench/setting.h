#ifndef PSA_BENCH_SETTING_H_
#define PSA_BENCH_SETTING_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/text/json.h"
#include "kernels/read_rule.h"

namespace psa::bench {

// A way of attending, as one row of a comparison.
struct Setting {
  AttentionSettings attention;
  // If above 0, the blocks to read are this share of a prompt's.
  double block_share = 0;
  // Whether it has a prefill of its own, and not that of the engine's flags.
  bool names_prefill = false;

  AttentionSettings ForPrompt(int tokens) const;

  // As ParseSettings takes it, such as "progressive:sketch:0.95". Settings with
  // the same name attend alike.
  std::string Name() const;
  // The name without its value, such as "progressive:sketch".
  std::string Rule() const;
  // "exact", or the likes of "progressive:0.97".
  std::string PrefillName() const;
  // The flags that make a server attend so to prompts of about `tokens`. They
  // are empty for the defaults.
  std::string Flags(int tokens) const;
  bool CanServe() const { return attention.mode <= AttentionMode::kTopK; }
  // Whether it reads everything, in prefill too.
  bool IsDense() const {
    return attention.mode == AttentionMode::kDense &&
           !attention.PrefillsProgressively();
  }
  // Whether it decodes as the product does unless told otherwise.
  bool IsDefault() const { return Name() == Setting().Name(); }
};

inline constexpr int kMaxSettings = 128;

// How an engine with these flags attends.
Setting SettingOfFlags(const AttentionSettings& flags);

// Dense, then the settings that `specs` name, then `extra`, each once. A spec
// is
//   dense
//   progressive[:SUMMARY]:THRESHOLD,...
//   max-error:ERROR,...
//   topk[:SUMMARY]:BLOCKS,...          a count, or a share such as 25%
//   sink-window:BLOCKS,...
//   score-gap:GAP,...
// or a set: "default", a sample of every rule, or "all", a ladder of each.
// Each takes `extra`'s whole_blocks, and its summary unless one is given. But
// for dense, each also takes its prefill, unless @exact or @THRESHOLD follows.
absl::StatusOr<std::vector<Setting>> ParseSettings(
    const std::vector<std::string>& specs, const AttentionSettings& extra);

// The fields that name `setting` in a row of JSON. Those that its mode does not
// use are null.
Json ToJson(const Setting& setting);

}  // namespace psa::bench

#endif  // PSA_BENCH_SETTING_H_
