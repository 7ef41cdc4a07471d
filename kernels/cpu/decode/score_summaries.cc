#include "kernels/cpu/decode/score_summaries.h"

#include <algorithm>
#include <cmath>
#include <type_traits>

#include "absl/container/inlined_vector.h"
#include "base/divide_up.h"
#include "kernels/cpu/targets.h"
#include "kernels/scored_channels.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/decode/score_summaries.cc"
#include "hwy/foreach_target.h"
// Compiled once for each target, so they follow it.
#include "hwy/cache_control.h"
#include "hwy/contrib/math/math-inl.h"
#include "kernels/cpu/dot_product-inl.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

constexpr int kBlockVectors = kBlockTokens / kLanes;
// The most query heads that share one pass over a sketch.
constexpr int kMostQueries = kManyRegisters ? 4 : 2;

// Whether the rows' weights go past the caches. Few of them are read again, and
// so many would not stay there. A store must fill a line for that to pay.
bool StreamsWeights(const AttentionShape& shape, const DecodeHead& head) {
  constexpr int64_t kMostCachedBytes = 512 << 10;
  return kVectorBytes == kCacheLine &&
         int64_t{2} * kBlockTokens * shape.group * head.blocks >=
             kMostCachedBytes;
}

// kLanes blocks are scored together, so that their sums and maxima across lanes
// fold into one vector. A short tile repeats its last block.
struct Tile {
  Tile(const DecodeHead& head, int first, int end)
      : first(first), count(std::min(kLanes, end - first)) {
    for (int i = 0; i < kLanes; ++i) {
      summaries[i] = reinterpret_cast<const Half*>(
          head.summaries[first + std::min(i, count - 1)]);
      following[i] =
          head.summaries[std::min(first + kLanes + i, head.blocks - 1)];
    }
  }

  int first;
  int count;
  const Half* summaries[kLanes];
  // To prefetch.
  const std::byte* following[kLanes];
};

Floats ScoreBoxes(const Tile& tile, const float* query, int size,
                  bool has_radius) {
  Floats sums[kLanes];
  for (int i = 0; i < kLanes; ++i) {
    Floats sum = hn::Zero(kF32);
    for (int c = 0; c < size; c += kLanes) {
      Prefetch(tile.following[i] + (has_radius ? 4 : 2) * c);
      const Floats channels = LoadFloats(query + c);
      sum = hn::MulAdd(channels, LoadFloats(tile.summaries[i] + c), sum);
      if (has_radius)
        sum = hn::MulAdd(hn::Abs(channels),
                         LoadFloats(tile.summaries[i] + size + c), sum);
    }
    sums[i] = sum;
  }
  return FoldAcross<kLanes, Sum>(sums);
}

// What the tiles of one head share.
struct SketchHead {
  SketchHead(const AttentionShape& shape, const DecodeHead& head)
      : shape(shape), head(head), channels(shape, head) {
    for (int q = 0; q < shape.group; ++q) {
      corrections.push_back(
          channels.Correction(head.queries + q * shape.layout.head_size));
    }
  }

  const AttentionShape& shape;
  const DecodeHead& head;
  const ScoredChannels channels;
  absl::InlinedVector<float, 64> corrections;
};

// A key's score is q·least + (q * step)·code. The factors q * step are rounded
// to 8 bits, in units that are chosen for each tile and query head.
template <int kQueries, bool kDotProduct>
class SketchScorer {
 public:
  SketchScorer(const SketchHead& head, const Tile& tile, int first_query)
      : shape_(head.shape),
        head_(head.head),
        channels_(head.channels),
        corrections_(&head.corrections[first_query]),
        tile_(tile),
        first_query_(first_query),
        size_(shape_.layout.head_size) {}

  void Score(SummaryScores& scores) {
    ScaleQueries();
    RoundFactors();
    Floats best[kQueries];
    Multiply(best);
    for (int q = 0; q < kQueries; ++q) {
      if (head_.BiasesOf(0, tile_.first + tile_.count - 1) != nullptr)
        best[q] = AddBiases(q);
      if (head_.rule.max_error > 0) {
        Weigh</*kSquares=*/true>(q, best[q], scores);
      } else {
        Weigh</*kSquares=*/false>(q, best[q], scores);
      }
    }
  }

 private:
  static constexpr int kGroupVectors = ScoredChannels::kGroupSize / kLanes;
  static constexpr float kLargestFactor = 127;
  // Of the factors' magnitudes, so that products with codes up to 3 fit a
  // 16-bit sum, though rounding may add a half to each factor.
  static constexpr float kLargestFactorSum = 32767.0f / 3 - kMaxHeadSize / 2.0f;

  HWY_INLINE void ScaleQueries() {
    // Steps are not negative, so their bits compare as they do.
    HWY_ALIGN Half widest[kMaxHeadSize];
    for (int c = 0; c < size_; c += 2 * kLanes) {
      auto steps = hn::Zero(kU16);
      PSA_UNROLL for (const Half* summary : tile_.summaries) steps =
          hn::Max(steps, hn::LoadU(kU16, summary + size_ + c));
      hn::Store(steps, kU16, widest + c);
    }
    for (int q = 0; q < kQueries; ++q) {
      const float* const query = head_.queries + (first_query_ + q) * size_;
      Floats reach = Splat(1e-10f), sum = hn::Zero(kF32);
      for (int c = 0; c < size_; c += kLanes) {
        const Floats factors =
            hn::Abs(LoadFloats(query + c)) * LoadFloats(widest + c);
        reach = hn::Max(reach, factors);
        sum += factors;
      }
      reach = hn::Max(hn::MaxOfLanes(kF32, reach),
                      hn::SumOfLanes(kF32, sum) *
                          Splat(kLargestFactor / kLargestFactorSum));
      units_[q] = hn::GetLane(reach) * shape_.scale / kLargestFactor;
      const Floats per_unit = Splat(kLargestFactor) / reach;
      for (int c = 0; c < size_; c += kLanes)
        queries_[c / kLanes][q] = LoadFloats(query + c) * per_unit;
    }
  }

  HWY_INLINE void RoundFactors() {
    const int64_t size = size_;
    // The low byte of each of four lanes, which the rounder leaves there.
    const auto gather_quad = hn::BitCast(kU8, hn::Set(kU32, 0x0c080400));
    Floats bases[kQueries][kLanes];
    Bytes* factors = factors_;
    for (int i = 0; i < kLanes; ++i) {
      Floats base[kQueries];
      PSA_UNROLL for (Floats& lanes : base) lanes = hn::Zero(kF32);
      const Half* const least = tile_.summaries[i];
      const std::byte* const following = tile_.following[i];
      PSA_NO_UNROLL for (const int64_t first : channels_.scored()) {
        Prefetch(following + 4 * first);
        const Floats* queries = queries_[first / kLanes];
        PSA_UNROLL for (int v = 0; v < kGroupVectors; ++v) {
          const Floats leasts = LoadFloats(least + first + v * kLanes);
          const Floats steps = LoadFloats(least + size + first + v * kLanes);
          PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
            base[q] = hn::MulAdd(queries[q], leasts, base[q]);
            const Floats rounded =
                hn::MulAdd(queries[q], steps, Splat(kIntegerRounder));
            factors[q] =
                hn::TableLookupBytes(hn::BitCast(kU8, rounded), gather_quad);
          }
          queries += kQueries;
          factors += kQueries;
        }
      }
      PSA_NO_UNROLL for (const int64_t first : channels_.unscored()) {
        Prefetch(following + 4 * first);
        PSA_UNROLL for (int v = 0; v < kGroupVectors; ++v) {
          const int64_t c = first + v * kLanes;
          const Floats middles = hn::MulAdd(LoadFloats(least + size + c),
                                            Splat(ScoredChannels::kMiddleCode),
                                            LoadFloats(least + c));
          PSA_UNROLL for (int q = 0; q < kQueries; ++q) base[q] =
              hn::MulAdd(queries_[first / kLanes + v][q], middles, base[q]);
        }
      }
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) bases[q][i] = base[q];
    }
    for (int q = 0; q < kQueries; ++q)
      StoreFloats(FoldAcross<kLanes, Sum>(bases[q]), bases_[q]);
  }

  // Query head q's factors for quad `quad` of the 16 channels at `factors`.
  static HWY_INLINE Ints FactorQuad(const Bytes* factors, int q, int quad) {
    constexpr int kQuads = kLanes / 4;
    return SplatQuad(reinterpret_cast<const int8_t*>(
                         factors + quad / kQuads * kQueries + q) +
                     quad % kQuads * 16);
  }

  // Both kinds of sum give the same total.
  static HWY_INLINE void Add(Bytes levels, Ints factors, Ints& sum) {
    AddDotProduct(levels, factors, sum);
  }
  static HWY_INLINE void Add(Bytes levels, Ints factors, Shorts& sum) {
    sum += MultiplyBytePairs(levels, factors);
    KeepInOrder(sum);
  }
  static HWY_INLINE Ints Total(Ints sum) { return sum; }
  static HWY_INLINE Ints Total(Shorts sum) { return AddShortPairs(sum); }

  // Leaves each query head's largest dot in some lane of `best`.
  HWY_INLINE void Multiply(Floats (&best)[kQueries]) {
    constexpr int kChannelBytes =
        SketchCodeAt(0, ScoredChannels::kGroupSize).byte /
        ScoredChannels::kGroupSize;
    const int64_t codes_begin = 2 * sizeof(Half) * size_;
    const Bytes* factors = factors_;
    PSA_UNROLL for (Floats& lanes : best) lanes = Splat(-INFINITY);
    for (int i = 0; i < kLanes; ++i) {
      const auto* const sketch =
          reinterpret_cast<const std::byte*>(tile_.summaries[i]);
      const std::byte* const following = tile_.following[i];
      std::conditional_t<kDotProduct, Ints, Shorts> sums[kQueries]
                                                        [kBlockVectors];
      PSA_UNROLL for (auto& row : sums) {
        PSA_UNROLL for (auto& sum : row) sum =
            hn::Zero(hn::DFromV<std::decay_t<decltype(sum)>>());
      }
      PSA_NO_UNROLL for (const int64_t first : channels_.scored()) {
        const int64_t at = codes_begin + first * kChannelBytes;
        Prefetch(following + at);
        Prefetch(following + at + kCacheLine);
        PSA_UNROLL for (int quad = 0; quad < 4; ++quad) {
          PSA_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
            const Bytes levels =
                BitField(sketch + at + v * kVectorBytes, 2 * quad, 2);
            PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
              Add(levels, FactorQuad(factors, q, quad), sums[q][v]);
            }
          }
        }
        factors += kGroupVectors * kQueries;
      }
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        PSA_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
          const Floats dots =
              hn::ConvertTo(kF32, Total(sums[q][v])) + Splat(bases_[q][i]);
          dots_[q][i][v] = dots;
          best[q] = hn::Max(best[q], dots);
        }
      }
    }
  }

  // Returns the new largest dot, in some lane.
  HWY_NOINLINE Floats AddBiases(int q) {
    const Floats per_unit = Splat(1 / units_[q]);
    Floats best = Splat(-INFINITY);
    for (int i = 0; i < kLanes; ++i) {
      const float* const biases = head_.BiasesOf(
          first_query_ + q, tile_.first + std::min(i, tile_.count - 1));
      for (int v = 0; v < kBlockVectors; ++v) {
        Floats& dots = dots_[q][i][v];
        if (biases != nullptr)
          dots = hn::MulAdd(LoadFloats(biases + v * kLanes), per_unit, dots);
        best = hn::Max(best, dots);
      }
    }
    return best;
  }

  // Turns dots into weights, relative to the tile's best.
  template <bool kSquares>
  HWY_NOINLINE void Weigh(int q, Floats best, SummaryScores& scores) const {
    constexpr float kBitsPerNat = SummaryScores::kBitsPerNat;
    constexpr float kBitsOfOne = SummaryScores::kBitsOfOne;
    // Squares too must stay clear of slow subnormal numbers.
    constexpr float kLeast = kSquares ? -40 : kLeastExponent;
    best = hn::MaxOfLanes(kF32, best);
    const Floats slope = Splat(units_[q] * kBitsPerNat);
    const Floats least =
        Splat(kIntegerRounder + kBitsOfOne + kLeast * kBitsPerNat);
    const Floats intercept =
        hn::NegMulAdd(best, slope, Splat(kIntegerRounder + kBitsOfOne));
    const auto bits_of = [&](Floats dots) HWY_ATTR {
      return hn::BitCast(kU32,
                         hn::Max(hn::MulAdd(dots, slope, intercept), least));
    };
    const int64_t query = first_query_ + q;
    const int64_t stride = shape_.group * kBlockTokens / 2;
    uint32_t* weights = scores.row_weights.data() + tile_.first * stride +
                        query * kBlockTokens / 2;
    const bool streams = StreamsWeights(shape_, head_);
    Floats sums[kLanes], squares[kLanes];
    PSA_UNROLL for (int i = 0; i < kLanes; ++i, weights += stride) {
      PSA_UNROLL for (int v = 0; v < kBlockVectors; v += 2) {
        const auto low = bits_of(dots_[q][i][v]);
        const auto high = hn::ShiftLeft<16>(bits_of(dots_[q][i][v + 1]));
        const Floats a = hn::BitCast(kF32, hn::ShiftLeft<16>(low));
        const Floats b = hn::BitCast(kF32, high);
        sums[i] = v == 0 ? a + b : sums[i] + (a + b);
        if constexpr (kSquares) {
          squares[i] =
              hn::MulAdd(a, a, v == 0 ? b * b : hn::MulAdd(b, b, squares[i]));
        }
        const auto pairs = hn::OrAnd(high, low, hn::Set(kU32, 0xffff));
        if (streams) {
          hn::Stream(pairs, kU32, weights + v / 2 * kLanes);
        } else {
          hn::Store(pairs, kU32, weights + v / 2 * kLanes);
        }
      }
    }
    const Floats unit = hn::MulSub(best, Splat(units_[q]),
                                   Splat(scores.unit_offset - corrections_[q]));
    const int64_t at = query * head_.blocks + tile_.first;
    StoreFirst(unit, tile_.count, &scores.units[at]);
    StoreFirst(unit + hn::Log(kF32, FoldAcross<kLanes, Sum>(sums)), tile_.count,
               &scores.blocks[at]);
    if constexpr (kSquares) {
      StoreFirst(unit + unit + hn::Log(kF32, FoldAcross<kLanes, Sum>(squares)),
                 tile_.count, &scores.squares[at]);
    }
  }

  const AttentionShape& shape_;
  const DecodeHead& head_;
  const ScoredChannels& channels_;
  const float* const corrections_;
  const Tile& tile_;
  const int first_query_;
  const int size_;
  // What a dot of 1 adds to a score. All below are in these units.
  float units_[kQueries];
  Floats queries_[kMaxHeadSize / kLanes][kQueries];
  // q·least, for each block.
  HWY_ALIGN float bases_[kQueries][kLanes];
  // [block][vector of scored channels][query head]. Each 16 bytes begin with a
  // quad.
  Bytes factors_[kMaxHeadSize * kQueries];
  Floats dots_[kQueries][kLanes][kBlockVectors];
};

// Takes the query heads from `first` on: kQueries at a time, then the rest.
template <int kQueries, bool kDotProduct>
HWY_NOINLINE void ScoreSketches(const SketchHead& head, const Tile& tile,
                                int first, SummaryScores& scores) {
  for (; first + kQueries <= head.shape.group; first += kQueries)
    SketchScorer<kQueries, kDotProduct>(head, tile, first).Score(scores);
  if constexpr (kQueries > 1) {
    if (first < head.shape.group)
      ScoreSketches<kQueries - 1, kDotProduct>(head, tile, first, scores);
  }
}

void ScoreKernel(const AttentionShape& shape, const DecodeHead& head, int begin,
                 int end, bool dot_product, SummaryScores& scores) {
  const SummaryForm form = head.rule.summary->form;
  const int size = shape.layout.head_size;
  // Each tile prefetches the next, but none comes before the first.
  for (int block = 0; begin == 0 && block < std::min(kLanes, end); ++block) {
    for (int at = 0; at < head.rule.summary->bytes(size); at += kCacheLine)
      Prefetch(head.summaries[block] + at);
  }
  if (form == SummaryForm::kSketch) {
    const SketchHead sketches(shape, head);
    const auto score = dot_product
                           ? ScoreSketches<kMostQueries, kMayHaveDotProduct>
                           : ScoreSketches<kMostQueries, false>;
    for (int first = begin; first < end; first += kLanes)
      score(sketches, Tile(head, first, end), 0, scores);
    // Another thread may read them next.
    if (StreamsWeights(shape, head)) hwy::FlushStream();
    return;
  }
  for (int first = begin; first < end; first += kLanes) {
    const Tile tile(head, first, end);
    for (int q = 0; q < shape.group; ++q) {
      const Floats boxes = ScoreBoxes(tile, head.queries + q * size, size,
                                      form == SummaryForm::kBox);
      StoreFirst(boxes * Splat(shape.scale), tile.count,
                 &scores.blocks[q * head.blocks + first]);
    }
  }
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(ScoreKernel);

void SummaryScores::Reset(const AttentionShape& shape, const DecodeHead& head) {
  group = shape.group;
  ranked = head.rule.summary != nullptr ? head.blocks : 0;
  blocks.resize(int64_t{group} * ranked);
  if (head.rule.max_error > 0) squares.resize(blocks.size());
  if (!head.rule.has_estimates()) return;
  unit_offset = kMeanExcess - head.rule.sketch_bias;
  units.resize(blocks.size());
  // A short tile writes as much as a whole one.
  row_weights.Reserve(int64_t{DivideUp(ranked, kScoreTileBlocks)} *
                      kScoreTileBlocks * shape.group * kBlockTokens / 2);
}

void ScoreSummaries(const AttentionShape& shape, const DecodeHead& head,
                    int begin, int end, bool dot_product,
                    SummaryScores& scores) {
  HWY_DYNAMIC_DISPATCH(ScoreKernel)
  (shape, head, begin, end, dot_product, scores);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
