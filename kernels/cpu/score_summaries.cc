#include "kernels/cpu/score_summaries.h"

#include <algorithm>

#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/score_summaries.cc"
#include "hwy/foreach_target.h"
// Compiled once for each target, so they follow it.
#include "hwy/contrib/math/math-inl.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::cpu::HWY_NAMESPACE {
namespace {

constexpr int kBlockVectors = kBlockTokens / kLanes;
// The most query heads that share one pass over a sketch.
constexpr int kMostQueries = kManyRegisters ? 4 : 2;

// kLanes blocks are scored together, so that their sums and maxima across lanes
// fold into one vector. A short tile repeats its last block.
struct Tile {
  Tile(const DecodeHead& head, int first, int end)
      : count(std::min(kLanes, end - first)) {
    for (int i = 0; i < kLanes; ++i) {
      summaries[i] = reinterpret_cast<const Half*>(
          head.summaries[first + std::min(i, count - 1)]);
      following[i] =
          head.summaries[std::min(first + kLanes + i, head.blocks - 1)];
    }
  }

  void Store(Floats scores, float* to) const {
    hn::BlendedStore(scores, hn::FirstN(kF32, count), kF32, to);
  }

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

// A key's score is q·least + (q * step)·code. The factors q * step are rounded
// to 8 bits, in units that are chosen for each block and query head.
template <int kQueries>
class SketchScorer {
 public:
  SketchScorer(const Tile& tile, const float* queries, int size)
      : tile_(tile), queries_(queries), size_(size) {}

  // `scores` is [query head][stride].
  void Score(float scale, float* scores, int stride) {
    Measure();
    for (int i = 0; i < kLanes; ++i) RoundFactors(i);
    for (int i = 0; i < kLanes; ++i) Multiply(i);
    for (int q = 0; q < kQueries; ++q) {
      const Floats unit = reaches_[q] * Splat(scale / kLargestFactor);
      tile_.Store(hn::MulAdd(bases_[q], Splat(scale), LogSumExp(q, unit)),
                  scores + q * stride);
    }
  }

 private:
  static constexpr float kLargestFactor = 127;
  // The channels whose products fit a 16-bit sum: 32 quads of 2 * 3 * 127.
  static constexpr int kChannelsPerSum = 128;

  HWY_INLINE void Measure() {
    Floats bases[kQueries][kLanes], reaches[kQueries][kLanes];
    for (int i = 0; i < kLanes; ++i) {
      Floats base[kQueries], reach[kQueries];
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        base[q] = hn::Zero(kF32);
        reach[q] = Splat(1e-20f);
      }
      for (int c = 0; c < size_; c += kLanes) {
        const Floats least = LoadFloats(tile_.summaries[i] + c);
        const Floats step = LoadFloats(tile_.summaries[i] + size_ + c);
        PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
          const Floats query = LoadFloats(queries_ + q * size_ + c);
          base[q] = hn::MulAdd(query, least, base[q]);
          reach[q] = hn::Max(reach[q], hn::Abs(query) * step);
        }
      }
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        bases[q][i] = base[q];
        reaches[q][i] = reach[q];
      }
    }
    for (int q = 0; q < kQueries; ++q) {
      bases_[q] = FoldAcross<kLanes, Sum>(bases[q]);
      reaches_[q] = FoldAcross<kLanes, Maximum>(reaches[q]);
      StoreFloats(Splat(kLargestFactor) / reaches_[q], per_unit_[q]);
    }
  }

  HWY_INLINE void RoundFactors(int i) {
    const int size = size_;
    const float* const queries = queries_;
    const Half* const steps = tile_.summaries[i] + size;
    for (int c = 0; c < size; c += kLanes) {
      Prefetch(tile_.following[i] + 4 * c);
      const Floats step = LoadFloats(steps + c);
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        const Floats factors = LoadFloats(queries + q * size + c) * step;
        StoreRoundedBytes(factors, Splat(per_unit_[q][i]), &factors_[i][q][c]);
      }
    }
  }

  HWY_INLINE void Multiply(int i) {
    const auto* codes =
        reinterpret_cast<const std::byte*>(tile_.summaries[i] + 2 * size_);
    const std::byte* following = tile_.following[i] + 4 * size_;
    for (int first = 0; first < size_; first += kChannelsPerSum) {
      Shorts sums[kQueries][kBlockVectors];
      PSA_UNROLL for (auto& row : sums) {
        PSA_UNROLL for (Shorts& sum : row) sum = hn::Zero(kI16);
      }
      for (int c = first; c < std::min(size_, first + kChannelsPerSum);
           c += 16) {
        const int at = SketchCodeAt(0, c).byte;
        Prefetch(following + at);
        Prefetch(following + at + kCacheLine);
        PSA_UNROLL for (int quad = 0; quad < 4; ++quad) {
          PSA_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
            const Bytes levels =
                BitField(codes + at + v * kVectorBytes, 2 * quad, 2);
            PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
              sums[q][v] += MultiplyBytePairs(
                  levels, SplatQuad(&factors_[i][q][c + 4 * quad]));
            }
          }
        }
      }
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        PSA_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
          const Floats dots = hn::ConvertTo(kF32, AddShortPairs(sums[q][v]));
          dots_[q][i][v] = first == 0 ? dots : dots_[q][i][v] + dots;
        }
      }
    }
  }

  // log Σ exp(unit * dot), for each block.
  HWY_INLINE Floats LogSumExp(int q, Floats unit) const {
    Floats across[kLanes];
    for (int i = 0; i < kLanes; ++i) {
      across[i] = dots_[q][i][0];
      PSA_UNROLL for (int v = 1; v < kBlockVectors; ++v) across[i] =
          hn::Max(across[i], dots_[q][i][v]);
    }
    const Floats best = FoldAcross<kLanes, Maximum>(across) * unit;
    HWY_ALIGN float units[kLanes], bests[kLanes];
    StoreFloats(unit, units);
    StoreFloats(best, bests);
    for (int i = 0; i < kLanes; ++i) {
      Floats sum = hn::Zero(kF32);
      PSA_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
        sum +=
            Exp(hn::MulSub(dots_[q][i][v], Splat(units[i]), Splat(bests[i])));
      }
      across[i] = sum;
    }
    return best + hn::Log(kF32, FoldAcross<kLanes, Sum>(across));
  }

  const Tile& tile_;
  const float* const queries_;
  const int size_;
  // A lane for each block: q·least, and the largest |q * step|.
  Floats bases_[kQueries];
  Floats reaches_[kQueries];
  HWY_ALIGN float per_unit_[kQueries][kLanes];
  HWY_ALIGN int8_t factors_[kLanes][kQueries][kMaxHeadSize];
  Floats dots_[kQueries][kLanes][kBlockVectors];
};

// Takes `count` query heads: kQueries at a time, then the rest.
template <int kQueries>
void ScoreSketches(const AttentionShape& shape, const Tile& tile,
                   const float* queries, int count, float* scores, int stride) {
  const int size = shape.layout.head_size;
  for (; count >= kQueries; count -= kQueries, queries += kQueries * size,
                            scores += kQueries * stride) {
    SketchScorer<kQueries>(tile, queries, size)
        .Score(shape.scale, scores, stride);
  }
  if constexpr (kQueries > 1)
    ScoreSketches<kQueries - 1>(shape, tile, queries, count, scores, stride);
}

void ScoreKernel(const AttentionShape& shape, const DecodeHead& head, int begin,
                 int end, float* scores) {
  const SummaryForm form = head.rule.summary->form;
  const int size = shape.layout.head_size;
  // Each tile prefetches the next, but none comes before the first.
  for (int block = 0; begin == 0 && block < std::min(kLanes, end); ++block) {
    for (int at = 0; at < head.rule.summary->bytes(size); at += kCacheLine)
      Prefetch(head.summaries[block] + at);
  }
  for (int first = begin; first < end; first += kLanes) {
    const Tile tile(head, first, end);
    if (form == SummaryForm::kSketch) {
      ScoreSketches<kMostQueries>(shape, tile, head.queries, shape.group,
                                  scores + first, head.blocks);
      continue;
    }
    for (int q = 0; q < shape.group; ++q) {
      const Floats boxes = ScoreBoxes(tile, head.queries + q * size, size,
                                      form == SummaryForm::kBox);
      tile.Store(boxes * Splat(shape.scale), scores + q * head.blocks + first);
    }
  }
}

}  // namespace
}  // namespace psa::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::cpu {

HWY_EXPORT(ScoreKernel);

void ScoreSummaries(const AttentionShape& shape, const DecodeHead& head,
                    int begin, int end, float* scores) {
  HWY_DYNAMIC_DISPATCH(ScoreKernel)(shape, head, begin, end, scores);
}

}  // namespace psa::cpu
#endif  // HWY_ONCE
