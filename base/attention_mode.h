#ifndef PSA_BASE_ATTENTION_MODE_H_
#define PSA_BASE_ATTENTION_MODE_H_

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

// These know the modes up to `last`: by default, those that a server takes.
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

}  // namespace psa

#endif  // PSA_BASE_ATTENTION_MODE_H_
