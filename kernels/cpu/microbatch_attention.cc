#include "kernels/cpu/microbatch_attention.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <type_traits>

#include "base/divide_up.h"
#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/microbatch_attention.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/row_list-inl.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

// The most query heads that share one pass over a block.
constexpr int kMostQueries = kManyRegisters ? 4 : 3;
constexpr int kBlockBundles = kBlockTokens / kBundleRows;
// The best score among no tokens. It is finite, so that no NaN can arise.
constexpr float kNoScore = -1e30f;

// kQueries query heads, on one microbatch of Half or int8_t rows. As it reads a
// row it requests one of the next microbatch: all at once would stall, and the
// hardware cannot guess them.
template <int kQueries, typename Element>
class QueryGroup {
 public:
  // Both lists must have rows.
  QueryGroup(const AttentionShape& shape, const DecodeHead& head,
             int first_query, const RowList& list, const RowList& next,
             const Partial& partial)
      : shape_(shape),
        head_(head),
        size_(shape.layout.head_size),
        first_(first_query),
        list_(list),
        next_(next),
        partial_(partial) {}

  void Attend() {
    if (size_ % (4 * kLanes) == 0) {
      ScoreRows<4>();
    } else {
      ScoreRows<2>();
    }
    next_.PrefetchRest(list_.slots, 0, row_bytes());
    Softmax();
    int c = 0;
    for (; c + 4 * kLanes <= size_; c += 4 * kLanes) AddValues<4>(c);
    if (c < size_) AddValues<2>(c);
    next_.PrefetchRest(list_.slots, next_.values_offset, row_bytes());
  }

 private:
  static constexpr bool kCodes = std::is_same_v<Element, int8_t>;
  // The bundles whose scores fill a vector.
  static constexpr int kVectorBundles = kLanes / kBundleRows;

  int row_bytes() const { return size_ * sizeof(Element); }

  // A q8 key's score is q·centre + (q * step)·code. Leaves the first term
  // spread over the lanes of `bases`.
  template <int kVectors>
  HWY_INLINE void PrepareQueries(size_t b, Floats (&bases)[kQueries]) {
    PSA_UNROLL for (Floats& base : bases) base = hn::Zero(kF32);
    if (!kCodes && b > 0) return;
    const int64_t size = size_;
    const BlockLayout layout = shape_.layout;
    const float* queries = head_.queries + first_ * size;
    const Half* const centres = layout.KeyCentres(list_.views[b]);
    const BlockView& ahead = next_.views[std::min(b, next_.views.size() - 1)];
    const Half* const centres_ahead = layout.KeyCentres(ahead);
    if constexpr (kCodes) Prefetch(layout.ValueSteps(ahead));
    Floats* to = queries_;
    PSA_NO_UNROLL for (int64_t first = 0; first < size;
                       first += kVectors * kLanes) {
      PSA_UNROLL for (int v = 0; v < kVectors; ++v) {
        const int64_t c = first + v * kLanes;
        Floats centre = hn::Zero(kF32), step = Splat(1);
        if constexpr (kCodes) {
          Prefetch(centres_ahead + 2 * c);
          centre = LoadFloats(centres + c);
          step = LoadFloats(centres + size + c);
        }
        PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
          const Floats query = LoadFloats(queries + q * size + c);
          if constexpr (kCodes) bases[q] = hn::MulAdd(query, centre, bases[q]);
          *to++ = query * step;
        }
      }
    }
  }

  HWY_INLINE void FindFactors(size_t b) {
    const Half* const steps = shape_.layout.ValueSteps(list_.views[b]);
    const RowMask mask = list_.masks[b];
    float* factors = &factors_[list_.starts[b]];
    PSA_UNROLL for (int row = 0; row < kBlockTokens; row += kLanes) {
      factors +=
          hn::CompressStore(kCodes ? LoadFloats(steps + row) : Splat(1),
                            MaskOfBits(kF32, mask >> row), kF32, factors);
    }
    StoreFloats(hn::Zero(kF32), factors);
  }

  // The head's size must be a multiple of kVectors vectors.
  template <int kVectors>
  HWY_NOINLINE void ScoreRows() {
    const RowList& list = list_;
    const RowList& next = next_;
    const int64_t bytes = row_bytes();
    const int64_t last_ahead = next.slots - kBundleRows;
    constexpr int kStepBytes = kVectors * kLanes * sizeof(Element);
    Floats folded[kMicrobatchBlocks * kBlockBundles][kQueries];
    Floats(*to)[kQueries] = folded;
    int64_t slot = 0;
    for (size_t b = 0; b < list.views.size(); ++b) {
      Floats bases[kQueries];
      PrepareQueries<kVectors>(b, bases);
      FindFactors(b);
      for (const int64_t end = list.starts[b + 1]; slot < end;
           slot += kBundleRows, ++to) {
        Floats products[kQueries][kBundleRows];
        PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
          PSA_UNROLL for (Floats& product : products[q]) product = bases[q];
        }
        const Floats* queries = queries_;
        int64_t at = 0;
        PSA_NO_UNROLL do {
          next.PrefetchBundle<kStepBytes>(std::min(slot, last_ahead), at);
          PSA_UNROLL for (int v = 0; v < kVectors; ++v) {
            PSA_UNROLL for (int k = 0; k < kBundleRows; ++k) {
              const Floats key =
                  LoadFloats(list.At<Element>(slot + k, at) + v * kLanes);
              PSA_UNROLL for (int q = 0; q < kQueries; ++q) products[q][k] =
                  hn::MulAdd(key, queries[q], products[q][k]);
            }
            queries += kQueries;
          }
          at += kStepBytes;
        }
        while (at < bytes);
        PSA_UNROLL for (int q = 0; q < kQueries; ++q)(*to)[q] =
            FoldAcross<kBundleRows, Sum>(products[q]);
      }
    }
    // The last vector's spare lanes repeat the first bundle.
    for (int i = to - folded; i % kVectorBundles != 0; ++i)
      std::ranges::copy(folded[0], folded[i]);
    const Floats scale = Splat(shape_.scale);
    for (int64_t at = 0; at < slot; at += kLanes) {
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        Floats bundles[kVectorBundles];
        PSA_UNROLL for (int i = 0; i < kVectorBundles; ++i) bundles[i] =
            folded[at / kBundleRows + i][q];
        StoreFloats(FoldAcross<kVectorBundles, Sum>(bundles) * scale,
                    &weights_[q][at]);
      }
    }
  }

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

  template <int kVectors>
  HWY_NOINLINE void AddValues(int channel) const {
    const RowList& list = list_;
    const RowList& next = next_;
    const ptrdiff_t offset = list.values_offset + channel * sizeof(Element);
    const ptrdiff_t offset_ahead =
        offset - list.values_offset + next.values_offset;
    const int64_t last_ahead = next.slots - kBundleRows;
    Floats sums[kQueries][kVectors];
    PSA_UNROLL for (auto& row : sums) {
      PSA_UNROLL for (Floats& sum : row) sum = hn::Zero(kF32);
    }
    for (int64_t slot = 0; slot < list.slots; slot += kBundleRows) {
      next.PrefetchBundle<kVectors * kLanes * sizeof(Element)>(
          std::min(slot, last_ahead), offset_ahead);
      PSA_UNROLL for (int k = 0; k < kBundleRows; ++k) {
        const Element* const values = list.At<Element>(slot + k, offset);
        PSA_UNROLL for (int v = 0; v < kVectors; ++v) {
          const Floats value = LoadFloats(values + v * kLanes);
          PSA_UNROLL for (int q = 0; q < kQueries; ++q) sums[q][v] =
              hn::MulAdd(value, Splat(weights_[q][slot + k]), sums[q][v]);
        }
      }
    }
    const int64_t size = size_;
    float* const totals = partial_.sums + first_ * size + channel;
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
      PSA_UNROLL for (int v = 0; v < kVectors; ++v)
          StoreFloats(sums[q][v], totals + q * size + v * kLanes);
    }
  }

  const AttentionShape& shape_;
  const DecodeHead& head_;
  const int size_;
  const int first_;
  const RowList& list_;
  const RowList& next_;
  const Partial& partial_;
  // [vector of channels][query head], for the block at hand.
  Floats queries_[kMaxHeadSize / kLanes * kQueries];
  // For each slot, what multiplies its value: its step, or 1; 0 if it is spare.
  HWY_ALIGN float factors_[kMicrobatchTokens + kLanes];
  // For each slot its score at first, and then its weight times its factor.
  HWY_ALIGN float weights_[kQueries][kMicrobatchTokens + kLanes];
};

// Takes the query heads from `first` on: kQueries at a time, then the rest.
template <int kQueries, typename Element>
void AttendQueries(const AttentionShape& shape, const DecodeHead& head,
                   int first, const RowList& list, const RowList& next,
                   const Partial& partial) {
  for (; first + kQueries <= shape.group; first += kQueries) {
    QueryGroup<kQueries, Element>(shape, head, first, list, next, partial)
        .Attend();
  }
  if constexpr (kQueries > 1) {
    AttendQueries<kQueries - 1, Element>(shape, head, first, list, next,
                                         partial);
  }
}

void AttendList(const AttentionShape& shape, const DecodeHead& head,
                const RowList& list, const RowList& next,
                const Partial& partial) {
  if (list.slots == 0) {
    std::fill_n(partial.sums, Partial::Floats(shape), 0.0f);
    std::fill_n(partial.best, shape.group, kNoScore);
  } else if (list.views[0].type == KvType::kF16) {
    AttendQueries<kMostQueries, Half>(shape, head, 0, list, next, partial);
  } else {
    AttendQueries<kMostQueries, int8_t>(shape, head, 0, list, next, partial);
  }
  int rows = 0;
  for (size_t b = 0; b < list.views.size(); ++b)
    rows += std::popcount(list.masks[b]);
  *partial.tokens_read = rows;
}

void AttendKernel(const AttentionShape& shape, const DecodeHead& head,
                  const Microbatches& batches, int begin, int end) {
  const int count = DivideUp(batches.blocks.size(), kMicrobatchBlocks);
  RowList lists[2];
  lists[begin % 2].Fill(shape.layout.head_size, batches, begin);
  for (int index = begin; index < end; ++index) {
    const RowList& list = lists[index % 2];
    RowList& next = lists[(index + 1) % 2];
    const bool more = index + 1 < count;
    if (more) next.Fill(shape.layout.head_size, batches, index + 1);
    AttendList(shape, head, list, more && next.slots > 0 ? next : list,
               {shape, batches.partials + index * Partial::Floats(shape)});
  }
}

void MergeKernel(const AttentionShape& shape, const Partial& part,
                 const Partial& total) {
  const int size = shape.layout.head_size;
  for (int q = 0; q < shape.group; ++q) {
    const float best = std::max(total.best[q], part.best[q]);
    const Floats smaller = Exp(Splat(-std::abs(total.best[q] - part.best[q])));
    const auto rises = Splat(part.best[q]) > Splat(total.best[q]);
    const Floats old_scale = hn::IfThenElse(rises, smaller, Splat(1));
    const Floats new_scale = hn::IfThenElse(rises, Splat(1), smaller);
    for (int at = q * size; at < (q + 1) * size; at += kLanes) {
      StoreFloats(hn::MulAdd(LoadFloats(total.sums + at), old_scale,
                             LoadFloats(part.sums + at) * new_scale),
                  total.sums + at);
    }
    total.best[q] = best;
    total.mass[q] = total.mass[q] * hn::GetLane(old_scale) +
                    part.mass[q] * hn::GetLane(new_scale);
  }
  *total.tokens_read += *part.tokens_read;
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(AttendKernel);
HWY_EXPORT(MergeKernel);

void AttendMicrobatches(const AttentionShape& shape, const DecodeHead& head,
                        const Microbatches& batches, int begin, int end) {
  HWY_DYNAMIC_DISPATCH(AttendKernel)(shape, head, batches, begin, end);
}

void MergePartial(const AttentionShape& shape, const Partial& part,
                  const Partial& total) {
  HWY_DYNAMIC_DISPATCH(MergeKernel)(shape, part, total);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
