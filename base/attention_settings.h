#ifndef PSA_BASE_ATTENTION_SETTINGS_H_
#define PSA_BASE_ATTENTION_SETTINGS_H_

#include <optional>
#include <span>
#include <string>

#include "absl/strings/string_view.h"
#include "base/text/choices.h"

namespace psa {

// The first three have the numbers of v1::AttentionMode.
enum class AttentionMode {
  // The likeliest blocks first, until a threshold is met.
  kProgressive = 1,
  kDense,
  // A fixed number of the likeliest blocks.
  kTopK,
  // For evaluation only: the first block and the newest ones.
  kSinkWindow,
  // For evaluation only, InfiniGen's rule: the tokens whose exact score lies
  // within a gap of the head's best.
  kScoreGap,
};

// As flags and JSON spell them, in the same order.
inline constexpr absl::string_view kAttentionModeNames[] = {
    "progressive", "dense", "topk", "sink-window", "score-gap"};

inline std::string AttentionModeName(AttentionMode mode) {
  return std::string(kAttentionModeNames[static_cast<int>(mode) - 1]);
}

// Both functions know the modes up to `last`: by default, those that a server
// takes.
inline std::optional<AttentionMode> ParseAttentionMode(
    absl::string_view name, AttentionMode last = AttentionMode::kTopK) {
  for (int i = 0; i < static_cast<int>(last); ++i) {
    if (name == kAttentionModeNames[i])
      return static_cast<AttentionMode>(i + 1);
  }
  return std::nullopt;
}
inline std::string AttentionModeChoices(
    AttentionMode last = AttentionMode::kTopK) {
  return JoinChoices(
      std::span(kAttentionModeNames).first(static_cast<int>(last)));
}

// The numbers are those of v1::PrefillMode.
enum class PrefillMode {
  // Progressive where decoding is progressive with the sketch, and else exact.
  kAuto = 0,
  kExact,
  kProgressive,
};

inline constexpr absl::string_view kPrefillModeNames[] = {"auto", "exact",
                                                          "progressive"};

inline std::optional<PrefillMode> ParsePrefillMode(absl::string_view name) {
  for (int i = 0; i < std::ssize(kPrefillModeNames); ++i) {
    if (name == kPrefillModeNames[i]) return static_cast<PrefillMode>(i);
  }
  return std::nullopt;
}
inline std::string PrefillModeChoices() {
  return JoinChoices(kPrefillModeNames);
}

// Which part of its KV cache a sequence reads.
struct AttentionSettings {
  // Whether decoding scores summaries.
  bool RanksBlocks() const {
    return mode == AttentionMode::kTopK ||
           (mode == AttentionMode::kProgressive && threshold < 1);
  }
  // Whether blocks that were prefilled progressively will do.
  bool PrefillsProgressively() const {
    if (prefill != PrefillMode::kAuto)
      return prefill == PrefillMode::kProgressive;
    return mode == AttentionMode::kProgressive && threshold < 1 &&
           summary == "sketch";
  }
  // Whether a prompt that finds no such blocks in the cache makes them.
  bool ComputesProgressively() const {
    return PrefillsProgressively() &&
           !(prefill == PrefillMode::kAuto && exact_prefill_is_faster);
  }

  AttentionMode mode = AttentionMode::kProgressive;
  // What ranks the blocks: a name from kernels/kv/summary.h.
  std::string summary = "sketch";
  // The share of the attention weight to cover, in (0, 1].
  double threshold = 0.95;
  // If above 0, a back end that skips rows stops by this bound on the error,
  // and not by the threshold; see ReadRule.
  double max_error = 0;
  // Keeps progressive attention from skipping the light rows of a block.
  bool whole_blocks = false;
  // Progressive attention reads this many sealed blocks or fewer densely, for
  // ranking so few costs more than it saves.
  int always_dense_blocks = 48;
  // The sealed blocks that top-k reads; at least 2, the first and the newest.
  int top_k_blocks = 64;
  // For kScoreGap, which bench/ implements.
  float score_gap = 5;

  PrefillMode prefill = PrefillMode::kAuto;
  // The share of the attention weight that progressive prefill covers.
  double prefill_threshold = 0.97;
  // Progressive prefill leaves this many of a prompt's first blocks exact. They
  // take little time, and so a short prompt loses nothing.
  int exact_prefill_blocks = 32;
  // What a GPU's timing at the start has found.
  bool exact_prefill_is_faster = false;
};

}  // namespace psa

#endif  // PSA_BASE_ATTENTION_SETTINGS_H_
