#ifndef PSA_KERNELS_SCORED_CHANNELS_H_
#define PSA_KERNELS_SCORED_CHANNELS_H_

#include <array>
#include <cstdint>
#include <span>

#include "kernels/attention.h"

namespace psa::kernels {

// The channels whose codes one head's sketches are scored by. They are all of
// them, unless the rule has `scores_half_sketch`. Then they are the half of the
// groups in which the codes move the head's scores most.
//
// A key counts as the middle of its block's range in every other channel.
class ScoredChannels {
 public:
  // The channels whose codes lie together; see SketchCodeAt.
  static constexpr int kGroupSize = 16;
  static constexpr float kMiddleCode = 1.5f;

  ScoredChannels(const AttentionShape& shape, const DecodeHead& head);

  // The first channel of each group.
  std::span<const int16_t> scored() const { return {firsts_.data(), scored_}; }
  std::span<const int16_t> unscored() const {
    return {firsts_.data() + scored_, firsts_.data() + groups_};
  }

  // What to add to a query's scores. The middle of a range underestimates the
  // mean of an exponential, by half the variance of what was left out.
  float Correction(const float* query) const;

 private:
  float scale_;
  size_t groups_;
  size_t scored_;
  std::array<int16_t, kMaxHeadSize / kGroupSize> firsts_;
  // For each channel, the mean square of a few blocks' steps.
  std::array<float, kMaxHeadSize> squares_;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_SCORED_CHANNELS_H_
