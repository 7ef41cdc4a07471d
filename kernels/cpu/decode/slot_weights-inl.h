// The softmax of some query heads over the rows of one microbatch.

#if defined(PSA_KERNELS_CPU_DECODE_SLOT_WEIGHTS_INL_H_) == \
    defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_DECODE_SLOT_WEIGHTS_INL_H_
#undef PSA_KERNELS_CPU_DECODE_SLOT_WEIGHTS_INL_H_
#else
#define PSA_KERNELS_CPU_DECODE_SLOT_WEIGHTS_INL_H_
#endif

#include <algorithm>
#include <bit>

#include "kernels/cpu/decode/row_list-inl.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

// The best score among no tokens. It is finite, so that no NaN can arise.
inline constexpr float kNoScore = -1e30f;

// One pass over a microbatch, for the query heads from `first` on. As a kernel
// reads a row it requests one of the next microbatch: all at once would stall,
// and the hardware cannot guess them. Both lists must have rows.
struct MicrobatchPass {
  const AttentionShape& shape;
  const DecodeHead& head;
  int first;
  const RowList& list;
  const RowList& next;
  const Partial& partial;
};

template <int kQueries>
class SlotWeights {
 protected:
  explicit SlotWeights(const MicrobatchPass& pass)
      : shape_(pass.shape),
        head_(pass.head),
        size_(pass.shape.layout.head_size),
        first_(pass.first),
        list_(pass.list),
        next_(pass.next),
        partial_(pass.partial) {}

  // Writes `of_rows(row)`, a vector for each kLanes rows of block b, to the
  // block's slots, and `spare` to those after them.
  template <typename OfRows>
  HWY_INLINE void FillSlots(size_t b, const OfRows& of_rows, float spare,
                            float* slots) const {
    const RowMask mask = list_.masks[b];
    slots += list_.starts[b];
    PSA_UNROLL for (int row = 0; row < kBlockTokens; row += kLanes) {
      slots += hn::CompressStore(of_rows(row), MaskOfBits(kF32, mask >> row),
                                 kF32, slots);
    }
    StoreFloats(Splat(spare), slots);
  }

  HWY_NOINLINE void AddBiases() {
    for (size_t b = 0; b < list_.views.size(); ++b) {
      for (int q = 0; q < kQueries; ++q) {
        const float* const biases =
            head_.BiasesOf(first_ + q, list_.indices[b]);
        if (biases == nullptr) break;
        float* score = &weights_[q][list_.starts[b]];
        for (RowMask rows = list_.masks[b]; rows != 0; rows &= rows - 1)
          *score++ += biases[std::countr_zero(rows)];
        // A spare slot must not stay above them, and become the best.
        std::fill(score, &weights_[q][list_.starts[b + 1]], kNoScore);
      }
    }
  }

  // Turns the scores into weights, and writes the partial's `best` and masses.
  HWY_NOINLINE void Softmax() {
    const int64_t slots = list_.slots;
    Floats best[kQueries], mass[kQueries];
    PSA_UNROLL for (Floats& lanes : best) lanes = Splat(kNoScore);
    PSA_NO_UNROLL for (int64_t at = 0; at < slots; at += kLanes) {
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) best[q] =
          hn::Max(best[q], LoadFloats(&weights_[q][at]));
    }
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
      best[q] = hn::MaxOfLanes(kF32, best[q]);
      partial_.best[first_ + q] = hn::GetLane(best[q]);
      mass[q] = hn::Zero(kF32);
    }
    if (head_.weighs_blocks || head_.rule.weighs_lightest_block()) {
      for (int q = 0; q < kQueries; ++q) WeighBlocks(q);
    }
    PSA_NO_UNROLL for (int64_t at = 0; at < slots; at += kLanes) {
      const Floats factors = LoadFloats(factors_ + at);
      const auto counts = factors != hn::Zero(kF32);
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        const Floats weight = Exp(LoadFloats(&weights_[q][at]) - best[q]);
        mass[q] += hn::IfThenElseZero(counts, weight);
        StoreFloats(weight * factors, &weights_[q][at]);
      }
    }
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) partial_.mass[first_ + q] =
        SumLanes(mass[q]);
  }

  HWY_NOINLINE void WeighBlocks(int q) const {
    const float best = partial_.best[first_ + q];
    for (size_t b = 0; b < list_.views.size(); ++b) {
      const int end = list_.starts[b] + std::popcount(list_.masks[b]);
      Floats mass = hn::Zero(kF32);
      for (int at = list_.starts[b]; at < end; at += kLanes) {
        mass +=
            hn::IfThenElseZero(hn::FirstN(kF32, end - at),
                               Exp(LoadFloats(&weights_[q][at]) - Splat(best)));
      }
      partial_.block_masses[(first_ + q) * kMicrobatchBlocks + b] =
          SumLanes(mass);
    }
  }

  const AttentionShape& shape_;
  const DecodeHead& head_;
  const int size_;
  const int first_;
  const RowList& list_;
  const RowList& next_;
  const Partial& partial_;
  // For each slot, what multiplies its value: its step, or 1; 0 if it is spare.
  HWY_ALIGN float factors_[kMicrobatchTokens + kLanes];
  // For each slot its score at first, and then its weight times its factor.
  HWY_ALIGN float weights_[kQueries][kMicrobatchTokens + kLanes];
};

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_DECODE_SLOT_WEIGHTS_INL_H_
