#ifndef PSA_SCHEDULER_ATTENTION_MODE_H_
#define PSA_SCHEDULER_ATTENTION_MODE_H_

#include <optional>

#include "absl/strings/string_view.h"
#include "psa/v1/decoding.pb.h"

namespace psa::scheduler {

// The modes as users spell them, in JSON and in flags.
inline constexpr char kAttentionModeNames[] = "progressive, dense or topk";

inline std::optional<v1::AttentionMode> AttentionModeNamed(
    absl::string_view name) {
  if (name == "progressive") return v1::ATTENTION_MODE_PROGRESSIVE;
  if (name == "dense") return v1::ATTENTION_MODE_DENSE;
  if (name == "topk") return v1::ATTENTION_MODE_TOPK;
  return std::nullopt;
}

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_ATTENTION_MODE_H_
