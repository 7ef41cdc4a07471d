#include "kernels/scored_channels.h"

#include <algorithm>

#include "base/float16.h"

namespace psa::kernels {
namespace {

constexpr int kSampledBlocks = 4;
// A key's code varies about this much within its block.
constexpr float kCodeVariance = 0.75f;
// A block's 32 keys are too few for the far tail of a wider spread to count.
constexpr float kLargestVariance = 4;

}  // namespace

ScoredChannels::ScoredChannels(const AttentionShape& shape,
                               const DecodeHead& head)
    : scale_(shape.scale),
      groups_(shape.layout.head_size / kGroupSize),
      scored_(groups_) {
  for (size_t i = 0; i < groups_; ++i) firsts_[i] = i * kGroupSize;
  if (!head.rule.scores_half_sketch || head.blocks == 0) return;
  const int size = shape.layout.head_size;
  std::fill_n(squares_.begin(), size, 0);
  for (int64_t i = 0; i < kSampledBlocks; ++i) {
    const int64_t block = (2 * i + 1) * head.blocks / (2 * kSampledBlocks);
    const Half* const steps =
        HalvesAt(head.summaries[block], SketchLayout{size}.steps());
    for (int c = 0; c < size; ++c) {
      const float step = HalfToFloat(steps[c]);
      squares_[c] += step * step / kSampledBlocks;
    }
  }
  // Each group's sum ends up at its first channel.
  float spreads[kMaxHeadSize] = {};
  for (int64_t q = 0; q < shape.group; ++q) {
    const float* const query = head.queries + q * size;
    for (int c = 0; c < size; ++c)
      spreads[c] += query[c] * query[c] * squares_[c];
  }
  for (int c = 0; c < size; ++c) {
    if (c % kGroupSize != 0) spreads[c - c % kGroupSize] += spreads[c];
  }
  scored_ = groups_ / 2;
  // Unlike a sort, this needs no strict order, which a NaN would break.
  const std::span firsts(firsts_.data(), groups_);
  for (size_t i = 0; i < scored_; ++i) {
    std::swap(firsts[i],
              *std::ranges::max_element(firsts.subspan(i), {},
                                        [&](int c) { return spreads[c]; }));
  }
}

float ScoredChannels::Correction(const float* query) const {
  float spread = 0;
  for (const int first : unscored()) {
    for (int c = first; c < first + kGroupSize; ++c)
      spread += query[c] * query[c] * squares_[c];
  }
  return std::min(kLargestVariance, kCodeVariance * spread * scale_ * scale_) /
         2;
}

}  // namespace psa::kernels
