// After InfLLM: a block is scored by the mean of a few representative keys.
// InfLLM picks them by the attention that later queries pay. A summary here
// depends on its block alone, so these are the keys farthest from the mean.

#include <algorithm>
#include <array>
#include <functional>
#include <utility>

#include "kernels/kv/summary.h"

namespace psa::kernels {
namespace {

constexpr int kRepresentatives = 4;

void Build(const float* keys, int head_size, Half* summary) {
  float mean[kMaxHeadSize];
  ChannelMeans(keys, head_size, mean);
  std::array<std::pair<float, const float*>, kBlockTokens> by_distance;
  for (int token = 0; token < kBlockTokens; ++token) {
    const float* key = keys + token * head_size;
    float squares = 0;
    for (int c = 0; c < head_size; ++c) {
      squares += (key[c] - mean[c]) * (key[c] - mean[c]);
    }
    by_distance[token] = {squares, key};
  }
  std::partial_sort(by_distance.begin(), by_distance.begin() + kRepresentatives,
                    by_distance.end(), std::greater<>());
  for (int c = 0; c < head_size; ++c) {
    float sum = 0;
    for (int i = 0; i < kRepresentatives; ++i) sum += by_distance[i].second[c];
    summary[c] = FloatToHalf(sum / kRepresentatives);
  }
}

[[maybe_unused]] const bool kRegistered =
    RegisterSummary({"representative", SummaryForm::kPoint, Build});

}  // namespace
}  // namespace psa::kernels
