// Attention to a microbatch of k6v4 blocks. A key's score is its sketch's, plus
// what its nibbles add. Where ranking has found the former, no byte of the keys
// is read twice.

#if defined(PSA_KERNELS_CPU_DECODE_NIBBLE_ROWS_INL_H_) == \
    defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_DECODE_NIBBLE_ROWS_INL_H_
#undef PSA_KERNELS_CPU_DECODE_NIBBLE_ROWS_INL_H_
#else
#define PSA_KERNELS_CPU_DECODE_NIBBLE_ROWS_INL_H_
#endif

#include <algorithm>

#include "kernels/cpu/decode/score_summaries.h"
#include "kernels/cpu/decode/slot_weights-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

template <int kQueries>
class NibbleRows : SlotWeights<kQueries> {
 public:
  explicit NibbleRows(const MicrobatchPass& pass) : Base(pass) {}

  void Attend() {
    for (size_t b = 0; b < list_.views.size(); ++b) {
      if (list_.masks[b] != 0) ScoreBlock(b);
    }
    AddNibbleScores();
    next_.PrefetchRest(list_.slots, 0, size_);
    // Scores that are recalled have their biases already.
    if (head_.biases != nullptr && list_.scores == nullptr) this->AddBiases();
    this->Softmax();
    SumWeights();
    int c = 0;
    if constexpr (kWideValues) {
      for (; c + 4 * kLanes <= size_; c += 4 * kLanes) AddValues<2>(c / 2);
    }
    for (; c < size_; c += 2 * kLanes) AddValues<1>(c / 2);
  }

 private:
  using Base = SlotWeights<kQueries>;
  using Base::factors_, Base::first_, Base::head_, Base::list_, Base::next_,
      Base::partial_, Base::shape_, Base::size_, Base::weights_;

  static constexpr int kBlockVectors = kBlockTokens / kLanes;
  // A vector has 16 bytes, which are 32 channels, of this many rows.
  static constexpr int kVectorRows = kLanes / 4;
  // The channels whose products with 8-bit factors fit a 16-bit sum.
  static constexpr int kShortSumChannels = 128;
  // Whether the registers hold four vectors of sums for each query head.
  static constexpr bool kWideValues = kManyRegisters || kQueries <= 2;

  const float* query(int q) const {
    return head_.queries + (first_ + q) * int64_t{size_};
  }

  HWY_INLINE void ScoreBlock(size_t b) {
    const BlockView& block = list_.views[b];
    PrefetchSketch(std::min(b, next_.views.size() - 1));
    const Half* const steps = shape_.layout.ValueSteps(block);
    this->FillSlots(
        b, [&](int row) HWY_ATTR { return LoadFloats(steps + row); }, 0,
        factors_);
    float units[kQueries], offsets[kQueries];
    RoundFactors(block, units, offsets);
    Floats scores[kQueries][kBlockVectors];
    if (list_.scores != nullptr) {
      RecallSketchScores(list_.indices[b], scores);
    } else {
      ScoreSketch(block, units, scores);
    }
    for (int q = 0; q < kQueries; ++q) {
      const auto of_rows = [&](int row) HWY_ATTR {
        return scores[q][row / kLanes] - Splat(offsets[q]);
      };
      this->FillSlots(b, of_rows, kNoScore, weights_[q]);
      units[q] *= shape_.scale / 16;
    }
    MultiplyNibbles(list_.starts[b], list_.starts[b + 1], units);
  }

  HWY_INLINE void PrefetchSketch(size_t b) const {
    const SketchLayout layout = {size_};
    const std::byte* const sketch = next_.views[b].sketch;
    const bool recalls = next_.scores != nullptr;
    const int end = recalls ? layout.codes() : layout.mean_value();
    for (int at = recalls ? layout.steps() : 0; at < end; at += kCacheLine)
      Prefetch(sketch + at);
    Prefetch(sketch + layout.bytes());
    for (int q = 0; recalls && q < kQueries; ++q)
      Prefetch(next_.scores->RowWeights(next_.indices[b], first_ + q));
  }

  // Rounds query * step to bytes, which `units` multiply. A nibble is a
  // sixteenth of a step, so that is precise enough. `offsets` is the score of
  // kNibbleZero in every channel.
  HWY_INLINE void RoundFactors(const BlockView& block, float (&units)[kQueries],
                               float (&offsets)[kQueries]) {
    const int size = size_;
    const Half* const steps =
        HalvesAt(block.sketch, SketchLayout{size}.steps());
    Floats reach[kQueries];
    PSA_UNROLL for (Floats& lanes : reach) lanes = Splat(1e-20f);
    for (int c = 0; c < size; c += kLanes) {
      const Floats step = LoadFloats(steps + c);
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        const Floats factors = LoadFloats(query(q) + c) * step;
        StoreFloats(factors, &float_factors_[q][c]);
        reach[q] = hn::Max(reach[q], hn::Abs(factors));
      }
    }
    const hn::Rebind<int8_t, decltype(kF32)> bytes;
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
      reach[q] = hn::MaxOfLanes(kF32, reach[q]);
      const Floats per_unit = Splat(127) / reach[q];
      Ints sum = hn::Zero(kI32);
      for (int c = 0; c < size; c += kLanes) {
        const Ints rounded = Round(&float_factors_[q][c], per_unit);
        hn::StoreU(hn::DemoteTo(bytes, rounded), bytes, &byte_factors_[q][c]);
        sum += rounded;
      }
      units[q] = hn::GetLane(reach[q]) / 127;
      offsets[q] = hn::GetLane(hn::SumOfLanes(kI32, sum)) * units[q] *
                   shape_.scale * (kNibbleZero / 16);
    }
  }

  static HWY_INLINE Ints Round(const float* values, Floats factor) {
    const Floats rounder = Splat(kIntegerRounder);
    return hn::BitCast(kI32, hn::MulAdd(LoadFloats(values), factor, rounder)) -
           hn::BitCast(kI32, rounder);
  }

  HWY_INLINE void RecallSketchScores(
      int block, Floats (&scores)[kQueries][kBlockVectors]) const {
    using Scores = SummaryScores;
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
      const uint32_t* const words = list_.scores->RowWeights(block, first_ + q);
      const Floats unit = Splat(list_.scores->Unit(block, first_ + q) +
                                list_.scores->unit_offset);
      PSA_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
        const auto pairs = hn::Load(kU32, words + v / 2 * kLanes);
        const Ints bits =
            hn::BitCast(kI32, v % 2 == 0 ? pairs & hn::Set(kU32, 0xffff)
                                         : hn::ShiftRight<16>(pairs));
        scores[q][v] =
            hn::MulAdd(hn::ConvertTo(kF32, bits) - Splat(Scores::kBitsOfOne),
                       Splat(1 / Scores::kBitsPerNat), unit);
      }
    }
  }

  // Scores the sketch with 16-bit factors, where ranking has only 8.
  HWY_NOINLINE void ScoreSketch(
      const BlockView& block, const float (&units)[kQueries],
      Floats (&scores)[kQueries][kBlockVectors]) const {
    constexpr float kFiner = 256;
    const int size = size_;
    const hn::Rebind<int16_t, decltype(kF32)> shorts;
    HWY_ALIGN int16_t factors[kQueries][kMaxHeadSize];
    float bases[kQueries];
    for (int q = 0; q < kQueries; ++q) {
      const Floats per_unit = Splat(kFiner / units[q]);
      Floats base = hn::Zero(kF32);
      for (int c = 0; c < size; c += kLanes) {
        base = hn::MulAdd(LoadFloats(query(q) + c),
                          LoadFloats(HalvesAt(block.sketch, 0) + c), base);
        // A token's word has the first and the third of four channels in the
        // low bytes of its halves, so those factors must be neighbours.
        const Ints paired = EvenThenOdd(Round(&float_factors_[q][c], per_unit));
        hn::StoreU(hn::DemoteTo(shorts, paired), shorts, &factors[q][c]);
      }
      bases[q] = SumLanes(base) * shape_.scale;
    }
    const auto* const words = reinterpret_cast<const uint32_t*>(
        block.sketch + SketchLayout{size}.codes());
    for (int first = 0; first < kBlockVectors; first += 2) {
      Ints sums[kQueries][2];
      PSA_UNROLL for (auto& pair : sums) pair[0] = pair[1] = hn::Zero(kI32);
      PSA_NO_UNROLL for (int c = 0; c < size; c += 16) {
        PSA_UNROLL for (int pair = 0; pair < 8; ++pair) {
          PSA_UNROLL for (int v = 0; v < 2; ++v) {
            const auto word = hn::LoadU(
                kU32, words + c / 16 * kBlockTokens + (first + v) * kLanes);
            const Shorts codes = hn::BitCast(
                kI16, hn::ShiftRightSame(word, pair / 2 * 2 + pair % 2 * 8) &
                          hn::Set(kU32, 0x00030003));
            PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
              sums[q][v] += MultiplyShortPairs(
                  codes,
                  hn::BitCast(kI16, SplatQuad(&factors[q][c + 2 * pair])));
              KeepInOrder(sums[q][v]);
            }
          }
        }
      }
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        PSA_UNROLL for (int v = 0; v < 2; ++v) {
          scores[q][first + v] = hn::MulAdd(
              hn::ConvertTo(kF32, sums[q][v]),
              Splat(units[q] * shape_.scale / kFiner), Splat(bases[q]));
        }
      }
    }
  }

  // Loads 16 bytes at `offset` of as many rows as fill a vector of this type.
  template <typename Tag>
  HWY_INLINE hn::Vec<Tag> LoadRows(Tag tag, int64_t slot,
                                   int64_t offset) const {
    constexpr int kRows = hn::MaxLanes(Tag()) / 16;
    if constexpr (kRows == 1) {
      return hn::LoadU(tag, list_.template At<uint8_t>(slot, offset));
    } else {
      const hn::Half<Tag> half;
      return hn::Combine(tag, LoadRows(half, slot + kRows / 2, offset),
                         LoadRows(half, slot, offset));
    }
  }

  HWY_INLINE void MultiplyNibbles(int64_t begin, int64_t end,
                                  const float (&units)[kQueries]) {
    const int size = size_;
    const int64_t last_ahead = next_.slots - kVectorRows;
    const Bytes low_bits = hn::Set(kU8, 15);
    for (int64_t slot = begin; slot < end; slot += kVectorRows) {
      for (int at = 0; at < size; at += kCacheLine) {
        PSA_UNROLL for (int k = 0; k < kVectorRows; ++k) {
          Prefetch(
              next_.template At<std::byte>(std::min(slot, last_ahead) + k, at));
        }
      }
      Ints totals[kQueries];
      PSA_UNROLL for (Ints& total : totals) total = hn::Zero(kI32);
      for (int first = 0; first < size; first += kShortSumChannels) {
        Shorts sums[kQueries];
        PSA_UNROLL for (Shorts& sum : sums) sum = hn::Zero(kI16);
        const int last = std::min(size, first + kShortSumChannels);
        for (int c = first; c < last; c += 32) {
          const Bytes both = LoadRows(kU8, slot, c / 2);
          const Bytes high =
              hn::BitCast(kU8, hn::ShiftRight<4>(hn::BitCast(kU16, both)));
          PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
            sums[q] +=
                MultiplyBytePairs(both & low_bits, ByteFactors(q, c)) +
                MultiplyBytePairs(high & low_bits, ByteFactors(q, c + 16));
          }
        }
        PSA_UNROLL for (int q = 0; q < kQueries; ++q) totals[q] +=
            AddShortPairs(sums[q]);
      }
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        products_[q][slot / kVectorRows] =
            hn::ConvertTo(kF32, totals[q]) * Splat(units[q]);
      }
    }
  }

  HWY_INLINE Ints ByteFactors(int q, int channel) const {
    return hn::LoadDup128(
        kI32, reinterpret_cast<const int32_t*>(&byte_factors_[q][channel]));
  }

  HWY_INLINE void AddNibbleScores() {
    const int slots = list_.slots;
    for (int q = 0; q < kQueries; ++q) {
      // The last vector's spare lanes must not hold the best score.
      StoreFloats(Splat(kNoScore), &weights_[q][slots]);
      for (int i = slots / kVectorRows; i % 4 != 0; ++i)
        products_[q][i] = hn::Zero(kF32);
      for (int at = 0; at < slots; at += kLanes) {
        StoreFloats(LoadFloats(&weights_[q][at]) +
                        FoldAcross<4, Sum>(&products_[q][at / kVectorRows]),
                    &weights_[q][at]);
      }
    }
    StoreFloats(hn::Zero(kF32), &factors_[slots]);
  }

  HWY_INLINE void SumWeights() {
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
      Floats weight = hn::Zero(kF32);
      for (int at = 0; at < list_.slots; at += kLanes)
        weight += LoadFloats(&weights_[q][at]);
      zeros_[q] = SumLanes(weight) * kNibbleZero;
    }
  }

  // Sums kVectors vectors of bytes of the values, from byte `first` on. The
  // sums of whole bytes, less those of their low nibbles, give the high ones'.
  template <int kVectors>
  HWY_NOINLINE void AddValues(int first) const {
    const RowList& list = list_;
    const ptrdiff_t offset = list.values_offset + first;
    const hn::Rebind<uint8_t, decltype(kF32)> bytes;
    Floats lows[kQueries][kVectors], wholes[kQueries][kVectors];
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
      PSA_UNROLL for (int v = 0; v < kVectors; ++v) lows[q][v] = wholes[q][v] =
          hn::Zero(kF32);
    }
    _Pragma("unroll 2") for (int64_t slot = 0; slot < list.slots; ++slot) {
      const uint8_t* const row = list.At<uint8_t>(slot, offset);
      PSA_UNROLL for (int v = 0; v < kVectors; ++v) {
        const Ints both =
            hn::PromoteTo(kI32, hn::LoadU(bytes, row + v * kLanes));
        const Floats whole = hn::ConvertTo(kF32, both);
        const Floats low = hn::ConvertTo(kF32, both & hn::Set(kI32, 15));
        PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
          const Floats weight = Splat(weights_[q][slot]);
          lows[q][v] = hn::MulAdd(low, weight, lows[q][v]);
          wholes[q][v] = hn::MulAdd(whole, weight, wholes[q][v]);
        }
      }
    }
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
      const Floats zero = Splat(zeros_[q]);
      PSA_UNROLL for (int v = 0; v < kVectors; ++v) {
        const int byte = first + v * kLanes;
        float* const sums =
            partial_.sums + (first_ + q) * size_ + byte / 16 * 32 + byte % 16;
        StoreFloats(lows[q][v] - zero, sums);
        StoreFloats(
            hn::MulSub(wholes[q][v] - lows[q][v], Splat(1.0f / 16), zero),
            sums + 16);
      }
    }
  }

  // Query * step for the block at hand, and the same in bytes.
  HWY_ALIGN float float_factors_[kQueries][kMaxHeadSize];
  HWY_ALIGN int8_t byte_factors_[kQueries][kMaxHeadSize];
  // What the nibbles add to each slot's score, spread over four lanes.
  Floats products_[kQueries][kMicrobatchTokens / kVectorRows];
  // The weighted sum of values whose nibbles are all kNibbleZero.
  float zeros_[kQueries];
};

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_DECODE_NIBBLE_ROWS_INL_H_
