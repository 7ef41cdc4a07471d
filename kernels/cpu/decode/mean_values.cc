#include "kernels/cpu/decode/mean_values.h"

#include <algorithm>
#include <functional>

#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/decode/mean_values.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

// This many blocks are added in each pass over the outputs, while as many more
// are being fetched.
constexpr int kTileBlocks = 16;

// Adds the blocks [begin, end), for the query heads from `first` on: kQueries
// at a time, then the rest.
template <int kQueries>
void AddTile(const AttentionShape& shape, const DecodeHead& head,
             const float* shares, int begin, int end, int first) {
  const int64_t size = shape.layout.head_size, blocks = head.blocks;
  const int offset = shape.layout.sketch().mean_value();
  for (; first + kQueries <= shape.group; first += kQueries) {
    for (int c = 0; c < size; c += 2 * kLanes) {
      float* const outputs = head.outputs + first * size + c;
      Floats sums[kQueries][2];
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        PSA_UNROLL for (int v = 0; v < 2; ++v) sums[q][v] =
            LoadFloats(outputs + q * size + v * kLanes);
      }
      for (int64_t b = begin; b < end; ++b) {
        const int64_t ahead = std::min(b + kTileBlocks, blocks - 1);
        Prefetch(HalvesAt(head.summaries[ahead], offset) + c);
        const Half* const mean = HalvesAt(head.summaries[b], offset) + c;
        PSA_UNROLL for (int v = 0; v < 2; ++v) {
          const Floats value = LoadFloats(mean + v * kLanes);
          PSA_UNROLL for (int q = 0; q < kQueries; ++q) sums[q][v] = hn::MulAdd(
              value, Splat(shares[(first + q) * blocks + b]), sums[q][v]);
        }
      }
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        PSA_UNROLL for (int v = 0; v < 2; ++v)
            StoreFloats(sums[q][v], outputs + q * size + v * kLanes);
      }
    }
  }
  if constexpr (kQueries > 1)
    AddTile<kQueries - 1>(shape, head, shares, begin, end, first);
}

void AddMeansKernel(const AttentionShape& shape, const DecodeHead& head,
                    std::span<const float> shares) {
  for (int begin = 0; begin < head.blocks; begin += kTileBlocks) {
    AddTile<4>(shape, head, shares.data(), begin,
               std::min(head.blocks, begin + kTileBlocks), 0);
  }
  const int64_t size = shape.layout.head_size;
  for (int64_t q = 0; q < shape.group; ++q) {
    const float added =
        Fold(shares.subspan(q * head.blocks, head.blocks), 0, std::plus<>());
    const Floats factor = Splat(1 / (1 + added));
    for (int64_t at = q * size; at < (q + 1) * size; at += kLanes)
      StoreFloats(LoadFloats(head.outputs + at) * factor, head.outputs + at);
  }
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(AddMeansKernel);

void AddMeanValues(const AttentionShape& shape, const DecodeHead& head,
                   std::span<const float> shares) {
  HWY_DYNAMIC_DISPATCH(AddMeansKernel)(shape, head, shares);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
