// ArkVale's summary, which the PSA paper uses: the middle of each channel's
// range, and the keys' mean distance from it.

#include <cmath>

#include "kernels/kv/summary.h"

namespace psa::kernels {
namespace {

void Build(const float* keys, int head_size, Half* summary) {
  float least[kMaxHeadSize], greatest[kMaxHeadSize];
  ChannelRanges(keys, head_size, least, greatest);
  for (int c = 0; c < head_size; ++c) {
    const float centre = (least[c] + greatest[c]) / 2;
    float distance = 0;
    for (int token = 0; token < kBlockTokens; ++token) {
      distance += std::abs(keys[token * head_size + c] - centre);
    }
    summary[c] = FloatToHalf(centre);
    summary[head_size + c] = FloatToHalf(distance / kBlockTokens);
  }
}

[[maybe_unused]] const bool kRegistered =
    RegisterSummary({"cuboid-mean", SummaryForm::kBox, Build});

}  // namespace
}  // namespace psa::kernels
