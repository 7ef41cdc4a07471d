#include "kernels/cpu/decode/row_chooser.h"

#include <algorithm>
#include <cmath>

#include "kernels/cpu/targets.h"
#include "kernels/row_cut.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/decode/row_chooser.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

constexpr int kBlockVectors = kBlockTokens / kLanes;

// Fills in query head q's loads, and raises `largest` to them.
void FindLoads(const SummaryScores& scores, const RowOffer& offer, int64_t q,
               float* factors, float* loads, float* largest) {
  const int count = std::ssize(offer.blocks);
  for (int i = 0; i < count; ++i) {
    factors[i] = scores.Unit(offer.blocks[i], q);
    // Another core may have written them.
    Prefetch(scores.RowWeights(offer.blocks[i], q));
  }
  for (int i = 0; i < count; i += kLanes) {
    // Even the least weight is then a load of 1, so its row is read.
    const Floats exponent =
        hn::Min(LoadFloats(factors + i) - Splat(offer.allowances[q]),
                Splat(-kLeastExponent));
    StoreFloats(Exp(exponent), factors + i);
  }
  for (int i = 0; i < count; ++i) {
    const uint32_t* const words = scores.RowWeights(offer.blocks[i], q);
    PSA_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
      const auto pairs = hn::Load(kU32, words + v / 2 * kLanes);
      const auto bits = v % 2 == 0 ? hn::ShiftLeft<16>(pairs)
                                   : pairs & hn::Set(kU32, 0xffff0000);
      // A subnormal product would be slow.
      const Floats load =
          hn::BitCast(kF32, bits) * Splat(std::max(factors[i], 1e-10f));
      StoreFloats(load, loads);
      StoreFloats(q == 0 ? load : hn::Max(load, LoadFloats(largest)), largest);
      loads += kLanes;
      largest += kLanes;
    }
  }
}

// Sums the loads of the rows under `cut`, or their squares, for the query heads
// from `first` on: kQueries at a time, then the rest.
template <int kQueries, bool kSquares>
void SumSkipped(const float* loads, int64_t rows, float cut, int first,
                std::span<float> sums) {
  const float* const largest = loads + sums.size() * rows;
  for (; first + kQueries <= std::ssize(sums); first += kQueries) {
    Floats lanes[kQueries][2];
    PSA_UNROLL for (auto& pair : lanes) pair[0] = pair[1] = hn::Zero(kF32);
    for (int64_t row = 0; row < rows; row += 2 * kLanes) {
      PSA_UNROLL for (int v = 0; v < 2; ++v) {
        const int64_t at = row + v * kLanes;
        const auto skipped = LoadFloats(largest + at) < Splat(cut);
        PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
          const Floats load = hn::IfThenElseZero(
              skipped, LoadFloats(loads + (first + q) * rows + at));
          lanes[q][v] = kSquares ? hn::MulAdd(load, load, lanes[q][v])
                                 : lanes[q][v] + load;
        }
      }
    }
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) sums[first + q] =
        SumLanes(lanes[q][0] + lanes[q][1]);
  }
  if constexpr (kQueries > 1)
    SumSkipped<kQueries - 1, kSquares>(loads, rows, cut, first, sums);
}

// Sums one query head's loads under `cut`, for each block. A short last batch
// repeats its last block.
void SumSkippedOfBlocks(const float* loads, const float* largest, int blocks,
                        float cut, float* sums) {
  for (int first = 0; first < blocks; first += kLanes) {
    Floats lanes[kLanes];
    PSA_UNROLL for (int i = 0; i < kLanes; ++i) {
      const int64_t start =
          int64_t{std::min(first + i, blocks - 1)} * kBlockTokens;
      lanes[i] = hn::Zero(kF32);
      PSA_UNROLL for (int row = 0; row < kBlockTokens; row += kLanes) {
        lanes[i] +=
            hn::IfThenElseZero(LoadFloats(largest + start + row) < Splat(cut),
                               LoadFloats(loads + start + row));
      }
    }
    StoreFirst(FoldAcross<kLanes, Sum>(lanes), blocks - first, sums + first);
  }
}

void ChooseKernel(const SummaryScores& scores, const RowOffer& offer,
                  std::span<RowMask> masks, RowChooser& chooser) {
  const int64_t group = std::ssize(offer.allowances);
  const int64_t rows = std::ssize(offer.blocks) * kBlockTokens;
  float* const loads = chooser.loads.data();
  float* largest = loads + group * rows;
  for (int q = 0; q < group; ++q) {
    FindLoads(scores, offer, q, chooser.factors.data(), loads + q * rows,
              largest);
  }
  std::vector<float>& used = chooser.skipped.used;
  const auto weigh = [&](float cut) HWY_ATTR {
    if (offer.by_squares) {
      SumSkipped<4, true>(loads, rows, std::sqrt(cut), 0, used);
    } else {
      SumSkipped<4, false>(loads, rows, cut, 0, used);
    }
    return std::ranges::max(used);
  };
  float cut = FindRowCut(rows, weigh);
  weigh(cut);
  if (offer.by_squares) cut = std::sqrt(cut);
  const int blocks = std::ssize(offer.blocks);
  for (int64_t q = 0; q < group; ++q) {
    SumSkippedOfBlocks(loads + q * rows, largest, blocks, cut,
                       &chooser.skipped.of_blocks[q * blocks]);
  }
  for (RowMask& mask : masks) {
    RowMask skipped = 0;
    PSA_UNROLL for (int row = 0; row < kBlockTokens; row += kLanes) skipped |=
        BitsOfMask(LoadFloats(largest + row) < Splat(cut)) << row;
    mask = ~skipped;
    largest += kBlockTokens;
  }
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(ChooseKernel);

void RowChooser::Choose(const SummaryScores& scores, const RowOffer& offer,
                        std::span<RowMask> rows) {
  const size_t group = offer.allowances.size();
  skipped.used.resize(group);
  skipped.of_blocks.resize(group * offer.blocks.size());
  loads.Reserve((group + 1) * offer.blocks.size() * kBlockTokens);
  factors.Reserve(offer.blocks.size());
  HWY_DYNAMIC_DISPATCH(ChooseKernel)(scores, offer, rows, *this);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
