#include "worker/sequence/checkpoint_plan.h"

#include <algorithm>
#include <bit>
#include <cstdint>
#include <limits>

#include "base/divide_up.h"

namespace psa::worker {
namespace {

using kernels::kBlockTokens;

// Tokens before a prompt's end. The next turn of a chat parts from it just
// before the end, where the template opened the reply and perhaps its thoughts.
// Another question about the same document parts farther back.
constexpr int kMargins[] = {1024, 128, 16};

// Spaces the checkpoints so that they take no more than the full-attention
// layers' KV does, within bounds.
int IntervalFor(const CacheLayout& layout) {
  constexpr uint64_t kLeast = 1024 / kBlockTokens, kMost = 16384 / kBlockTokens;
  constexpr int kLong = 1 << 30;
  uint64_t full_stripes = 0, checkpoint_stripes = 0;
  for (int band = 0; band < layout.band_count(); ++band) {
    if (layout.IsFullAttention(band)) {
      ++full_stripes;
    } else {
      checkpoint_stripes +=
          kLong / kBlockTokens - layout.FirstNeededBlock(band, kLong);
    }
  }
  if (full_stripes == 0) return kMost;
  return std::clamp(std::bit_ceil(checkpoint_stripes / full_stripes), kLeast,
                    kMost);
}

}  // namespace

CheckpointPlan::CheckpointPlan(const CacheLayout& layout, int prompt_tokens,
                               int branch)
    : prompt_blocks_(prompt_tokens / kBlockTokens),
      interval_(IntervalFor(layout)),
      dense_from_(std::numeric_limits<int>::max()),
      others_{branch} {
  for (const int margin : kMargins)
    others_.push_back((prompt_tokens - margin) / kBlockTokens);
  std::ranges::sort(others_);
  // Windows overlap, so that those in between cost little more.
  if (layout.state_slots == 0)
    dense_from_ = (prompt_tokens - kMargins[0]) / kBlockTokens;
}

int CheckpointPlan::Next(int length) const {
  if (length >= dense_from_) return length;
  const int regular = DivideUp(length, interval_) * interval_;
  const auto other = std::ranges::lower_bound(others_, length);
  return other == others_.end() ? regular : std::min(regular, *other);
}

int CheckpointPlan::NextForWindows(int length) const {
  return std::min(Next(length), std::max(length, prompt_blocks_));
}

}  // namespace psa::worker
