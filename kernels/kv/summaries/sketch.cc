// Each key, rounded to one of four even levels from the least to the greatest
// of its channel. The levels must span the whole range: the outlying keys are
// the ones that draw attention, and a grid clipped around the mean loses them.

#include <algorithm>
#include <cstdint>

#include "kernels/kv/summary.h"

namespace psa::kernels {
namespace {

void Build(const float* keys, int head_size, Half* summary) {
  float least[kMaxHeadSize], greatest[kMaxHeadSize], per_step[kMaxHeadSize];
  ChannelRanges(keys, head_size, least, greatest);
  for (int c = 0; c < head_size; ++c) {
    const float step = (greatest[c] - least[c]) / 3;
    summary[c] = FloatToHalf(least[c]);
    summary[head_size + c] = FloatToHalf(step);
    per_step[c] = 1 / std::max(step, 1e-20f);
  }
  for (int token = 0; token < kBlockTokens; ++token) {
    int32_t levels[kMaxHeadSize];
    for (int c = 0; c < head_size; ++c) {
      const float steps =
          (keys[token * head_size + c] - least[c]) * per_step[c];
      // NOLINTNEXTLINE(bugprone-incorrect-roundings): never negative.
      levels[c] = static_cast<int32_t>(steps + 0.5f);
    }
    WriteSketchCodes(levels, head_size, token,
                     reinterpret_cast<std::byte*>(summary));
  }
}

[[maybe_unused]] const bool kRegistered =
    RegisterSummary({"sketch", SummaryForm::kSketch, Build});

}  // namespace
}  // namespace psa::kernels
