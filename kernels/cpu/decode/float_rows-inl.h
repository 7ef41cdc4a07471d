// Attention to a microbatch of f16 or q8 blocks, in floats.

#if defined(PSA_KERNELS_CPU_DECODE_FLOAT_ROWS_INL_H_) == \
    defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_DECODE_FLOAT_ROWS_INL_H_
#undef PSA_KERNELS_CPU_DECODE_FLOAT_ROWS_INL_H_
#else
#define PSA_KERNELS_CPU_DECODE_FLOAT_ROWS_INL_H_
#endif

#include <algorithm>
#include <type_traits>

#include "kernels/cpu/decode/slot_weights-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

// Element is Half or int8_t.
template <int kQueries, typename Element>
class FloatRows : SlotWeights<kQueries> {
 public:
  explicit FloatRows(const MicrobatchPass& pass) : Base(pass) {}

  void Attend() {
    if (size_ % (4 * kLanes) == 0) {
      ScoreRows<4>();
    } else {
      ScoreRows<2>();
    }
    next_.PrefetchRest(list_.slots, 0, row_bytes());
    if (head_.biases != nullptr) this->AddBiases();
    this->Softmax();
    int c = 0;
    if constexpr (kWideValues) {
      for (; c + 4 * kLanes <= size_; c += 4 * kLanes) AddValues<4>(c);
    }
    for (; c < size_; c += 2 * kLanes) AddValues<2>(c);
    next_.PrefetchRest(list_.slots, next_.values_offset, row_bytes());
  }

 private:
  using Base = SlotWeights<kQueries>;
  using Base::factors_, Base::first_, Base::head_, Base::list_, Base::next_,
      Base::partial_, Base::shape_, Base::size_, Base::weights_;

  static constexpr bool kCodes = std::is_same_v<Element, int8_t>;
  static constexpr int kBlockBundles = kBlockTokens / kBundleRows;
  // The bundles whose scores fill a vector.
  static constexpr int kVectorBundles = kLanes / kBundleRows;
  // Whether the registers hold four vectors of sums for each query head.
  static constexpr bool kWideValues = kManyRegisters || kQueries <= 3;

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
      const Half* const steps = shape_.layout.ValueSteps(list.views[b]);
      const auto factors = [&](int row) HWY_ATTR {
        return kCodes ? LoadFloats(steps + row) : Splat(1);
      };
      this->FillSlots(b, factors, 0, factors_);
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

  template <int kVectors>
  HWY_NOINLINE void AddValues(int channel) const {
    const RowList& list = list_;
    const RowList& next = next_;
    const ptrdiff_t offset = list.values_offset + channel * sizeof(Element);
    // Calls that share a line each request it for a part of the next rows, so
    // that memory is busy during all of them.
    constexpr int kBytes = kVectors * kLanes * sizeof(Element);
    constexpr int kParts = std::max(1, kCacheLine / kBytes);
    const uint64_t byte = channel * sizeof(Element);
    const uint64_t first_ahead = byte / kBytes % kParts * list.slots;
    const ptrdiff_t offset_ahead =
        next.values_offset + byte / kCacheLine * kCacheLine;
    const uint64_t last_ahead = next.slots - 1;
    Floats sums[kQueries][kVectors];
    PSA_UNROLL for (auto& row : sums) {
      PSA_UNROLL for (Floats& sum : row) sum = hn::Zero(kF32);
    }
    for (int64_t slot = 0; slot < list.slots; slot += kBundleRows) {
      PSA_UNROLL for (int k = 0; k < kBundleRows; k += kParts) {
        const uint64_t ahead =
            std::min((first_ahead + slot + k) / kParts, last_ahead);
        PSA_UNROLL for (int line = 0; line < kBytes; line += kCacheLine)
            Prefetch(next.At<std::byte>(ahead, offset_ahead + line));
      }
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

  // [vector of channels][query head], for the block at hand.
  Floats queries_[kMaxHeadSize / kLanes * kQueries];
};

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_DECODE_FLOAT_ROWS_INL_H_
