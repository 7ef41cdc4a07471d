#include "kernels/cpu/microbatch_attention.h"

#include <algorithm>
#include <cmath>

#include "base/divide_up.h"
#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/microbatch_attention.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::cpu::HWY_NAMESPACE {
namespace {

constexpr int kMicrobatchTokens = kMicrobatchBlocks * kBlockTokens;
// The most query heads that share one pass over a block.
constexpr int kMostQueries = kManyRegisters ? 4 : 3;
// The keys whose products are in registers together.
constexpr int kKeysAtOnce = kManyRegisters ? 4 : 2;
// The score of a token that does not count. Finite, so that no NaN can arise.
constexpr float kIgnored = -1e30f;

// Requests the memory that is read next, a piece at a time as the work goes on.
// All at once would stall, and the hardware cannot guess the next block.
class Lookahead {
 public:
  // `next` may be null.
  Lookahead(const std::byte* next, int bytes)
      : at_(next), end_(next == nullptr ? next : next + bytes) {}

  HWY_INLINE void Advance(int lines) {
    PSA_UNROLL for (int i = 0; i < 4; ++i) {
      if (i < lines && at_ < end_) {
        Prefetch(at_);
        at_ += kCacheLine;
      }
    }
  }
  void Finish() {
    for (; at_ < end_; at_ += kCacheLine) Prefetch(at_);
  }

 private:
  const std::byte* at_;
  const std::byte* end_;
};

// The cache lines that `elements` numbers take, rounded up.
template <typename Element>
constexpr int LinesOf(int elements) {
  return DivideUp(elements * sizeof(Element), kCacheLine);
}

// kQueries query heads, on one microbatch.
template <int kQueries>
class QueryGroup {
 public:
  QueryGroup(const AttentionShape& shape, const DecodeHead& head,
             int first_query, const Partial& partial)
      : shape_(shape),
        head_(head),
        size_(shape.layout.head_size),
        first_(first_query),
        partial_(partial) {}

  // Sets, in `kept`, the bit of each token that some query head does not
  // ignore.
  void Attend(std::span<const BlockView> blocks, const BlockView* next,
              uint32_t* kept) {
    const int count = blocks.size();
    for (int b = 0; b < count; ++b) {
      const Lookahead ahead(
          b + 1 < count ? blocks[b + 1].keys : blocks[0].values,
          shape_.layout.key_bytes());
      if (blocks[b].type == KvType::kF16) {
        ScoreHalves(blocks[b], b, ahead);
      } else {
        ScoreCodes(blocks[b], b, ahead);
      }
      kept[b] |= Ignore(blocks[b], b);
    }
    for (int q = 0; q < kQueries; ++q) Softmax(q, count);
    std::fill_n(partial_.sums + first_ * size_, kQueries * size_, 0.0f);
    for (int b = 0; b < count; ++b) {
      const std::byte* following = b + 1 < count     ? blocks[b + 1].values
                                   : next != nullptr ? next->keys
                                                     : nullptr;
      const Lookahead ahead(following, shape_.layout.value_bytes());
      if (blocks[b].type == KvType::kF16) {
        AddValues<Half>(blocks[b], b, ahead);
      } else {
        ScaleWeights(blocks[b], b);
        AddValues<int8_t>(blocks[b], b, ahead);
      }
    }
  }

 private:
  const float* queries() const { return head_.queries + first_ * size_; }
  float* weights(int q, int block) {
    return &weights_[q][block * kBlockTokens];
  }

  void ScoreHalves(const BlockView& block, int b, Lookahead ahead) {
    const float no_bases[kQueries] = {};
    Score(queries(), no_bases, reinterpret_cast<const Half*>(block.keys), b,
          ahead);
  }

  // q·(centre + step * code) = q·centre + (q * step)·code
  void ScoreCodes(const BlockView& block, int b, Lookahead ahead) {
    HWY_ALIGN float stepped[kQueries * kMaxHeadSize];
    float bases[kQueries];
    for (int q = 0; q < kQueries; ++q) {
      Floats base = hn::Zero(kF32);
      for (int c = 0; c < size_; c += kLanes) {
        const Floats query = LoadFloats(queries() + q * size_ + c);
        base = hn::MulAdd(
            query, LoadFloats(shape_.layout.KeyCentres(block) + c), base);
        StoreFloats(query * LoadFloats(shape_.layout.KeySteps(block) + c),
                    stepped + q * size_ + c);
      }
      bases[q] = SumLanes(base);
    }
    Score(stepped, bases, reinterpret_cast<const int8_t*>(block.keys), b,
          ahead);
  }

  template <typename Key>
  HWY_NOINLINE void Score(const float* queries, const float* bases,
                          const Key* keys, int b, Lookahead ahead) {
    const int64_t size = size_;
    for (int first = 0; first < kBlockTokens; first += kLanes) {
      Floats folded[kQueries][kLanes / kKeysAtOnce];
      for (int part = 0; part < kLanes / kKeysAtOnce;
           ++part, keys += kKeysAtOnce * size) {
        Floats products[kQueries][kKeysAtOnce];
        PSA_UNROLL for (auto& row : products) {
          PSA_UNROLL for (Floats& product : row) product = hn::Zero(kF32);
        }
        for (int c = 0; c < size; c += kLanes) {
          ahead.Advance(LinesOf<Key>(kKeysAtOnce * kLanes));
          PSA_UNROLL for (int k = 0; k < kKeysAtOnce; ++k) {
            const Floats key = LoadFloats(keys + k * size + c);
            PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
              products[q][k] = hn::MulAdd(
                  key, LoadFloats(queries + q * size + c), products[q][k]);
            }
          }
        }
        PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
          folded[q][part] = FoldAcross<kKeysAtOnce, Sum>(products[q]);
        }
      }
      PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
        const Floats dots =
            FoldAcross<kLanes / kKeysAtOnce, Sum>(folded[q]) + Splat(bases[q]);
        StoreFloats(dots * Splat(shape_.scale), weights(q, b) + first);
      }
    }
    ahead.Finish();
  }

  // Marks the tokens outside the view, and those under a query head's floor.
  uint32_t Ignore(const BlockView& block, int b) {
    const bool whole = block.first_row == 0 && block.end_row == kBlockTokens;
    if (whole && head_.score_floors.empty()) return ~0u;
    uint32_t kept = 0;
    for (int q = 0; q < kQueries; ++q) {
      const float floor = head_.score_floors.empty()
                              ? kIgnored
                              : head_.score_floors[first_ + q];
      float* scores = weights(q, b);
      for (int row = 0; row < kBlockTokens; ++row) {
        const bool keep = row >= block.first_row && row < block.end_row &&
                          scores[row] >= floor;
        scores[row] = keep ? scores[row] : kIgnored;
        kept |= uint32_t{keep} << row;
      }
    }
    return kept;
  }

  HWY_INLINE void Softmax(int q, int blocks) {
    Floats best = Splat(kIgnored);
    for (int at = 0; at < blocks * kBlockTokens; at += kLanes) {
      best = hn::Max(best, LoadFloats(&weights_[q][at]));
    }
    best = hn::MaxOfLanes(kF32, best);
    float mass = 0;
    float lightest = INFINITY;
    for (int b = 0; b < blocks; ++b) {
      Floats sum = hn::Zero(kF32);
      PSA_UNROLL for (int row = 0; row < kBlockTokens; row += kLanes) {
        const Floats weight = Exp(LoadFloats(weights(q, b) + row) - best);
        StoreFloats(weight, weights(q, b) + row);
        sum += weight;
      }
      const float block_mass = SumLanes(sum);
      mass += block_mass;
      lightest = std::min(lightest, block_mass);
    }
    const float best_score = hn::GetLane(best);
    partial_.best[first_ + q] = best_score;
    partial_.mass[first_ + q] = best_score == kIgnored ? 0 : mass;
    partial_.lightest[first_ + q] = lightest;
  }

  // Moves each token's step from its value to its weight.
  void ScaleWeights(const BlockView& block, int b) {
    for (int row = 0; row < kBlockTokens; row += kLanes) {
      const Floats steps = LoadFloats(shape_.layout.ValueSteps(block) + row);
      for (int q = 0; q < kQueries; ++q) {
        StoreFloats(LoadFloats(weights(q, b) + row) * steps,
                    weights(q, b) + row);
      }
    }
  }

  template <typename Value>
  void AddValues(const BlockView& block, int b, Lookahead ahead) {
    int c = 0;
    for (; c + 4 * kLanes <= size_; c += 4 * kLanes)
      AddChannels<Value, 4>(block, b, c, ahead);
    if (c < size_) AddChannels<Value, 2>(block, b, c, ahead);
    ahead.Finish();
  }

  template <typename Value, int kVectors>
  HWY_INLINE void AddChannels(const BlockView& block, int b, int channel,
                              Lookahead& ahead) {
    const int64_t size = size_;
    float* const totals = partial_.sums + first_ * size + channel;
    Floats sums[kQueries][kVectors];
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
      PSA_UNROLL for (int v = 0; v < kVectors; ++v) sums[q][v] =
          LoadFloats(totals + q * size + v * kLanes);
    }
    const Value* values =
        reinterpret_cast<const Value*>(block.values) + channel;
    for (int row = block.first_row; row < block.end_row; ++row) {
      ahead.Advance(LinesOf<Value>(kVectors * kLanes));
      PSA_UNROLL for (int v = 0; v < kVectors; ++v) {
        const Floats value = LoadFloats(values + row * size + v * kLanes);
        PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
          sums[q][v] = hn::MulAdd(value, Splat(weights(q, b)[row]), sums[q][v]);
        }
      }
    }
    PSA_UNROLL for (int q = 0; q < kQueries; ++q) {
      PSA_UNROLL for (int v = 0; v < kVectors; ++v)
          StoreFloats(sums[q][v], totals + q * size + v * kLanes);
    }
  }

  const AttentionShape& shape_;
  const DecodeHead& head_;
  const int size_;
  const int first_;
  const Partial& partial_;
  // Scores at first.
  HWY_ALIGN float weights_[kQueries][kMicrobatchTokens];
};

// Takes the query heads from `first` on: kQueries at a time, then the rest.
template <int kQueries>
void AttendQueries(const AttentionShape& shape, const DecodeHead& head,
                   int first, std::span<const BlockView> blocks,
                   const BlockView* next, const Partial& partial,
                   uint32_t* kept) {
  for (; first + kQueries <= shape.group; first += kQueries) {
    QueryGroup<kQueries>(shape, head, first, partial)
        .Attend(blocks, next, kept);
  }
  if constexpr (kQueries > 1)
    AttendQueries<kQueries - 1>(shape, head, first, blocks, next, partial,
                                kept);
}

void AttendKernel(const AttentionShape& shape, const DecodeHead& head,
                  std::span<const BlockView> blocks, const BlockView* next,
                  const Partial& partial) {
  uint32_t kept[kMicrobatchBlocks] = {};
  AttendQueries<kMostQueries>(shape, head, 0, blocks, next, partial, kept);
  int tokens = 0;
  for (const uint32_t bits : kept) tokens += hwy::PopCount(bits);
  *partial.tokens_kept = tokens;
}

void MergeKernel(const AttentionShape& shape, const Partial& part,
                 const Partial& total) {
  const int size = shape.layout.head_size;
  for (int q = 0; q < shape.group; ++q) {
    const float best = std::max(total.best[q], part.best[q]);
    const Floats old_scale = Exp(Splat(total.best[q] - best));
    const Floats new_scale = Exp(Splat(part.best[q] - best));
    for (int at = q * size; at < (q + 1) * size; at += kLanes) {
      StoreFloats(hn::MulAdd(LoadFloats(total.sums + at), old_scale,
                             LoadFloats(part.sums + at) * new_scale),
                  total.sums + at);
    }
    total.best[q] = best;
    total.mass[q] = total.mass[q] * hn::GetLane(old_scale) +
                    part.mass[q] * hn::GetLane(new_scale);
  }
  *total.tokens_kept += *part.tokens_kept;
}

}  // namespace
}  // namespace psa::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::cpu {

HWY_EXPORT(AttendKernel);
HWY_EXPORT(MergeKernel);

void AttendMicrobatch(const AttentionShape& shape, const DecodeHead& head,
                      std::span<const BlockView> blocks, const BlockView* next,
                      const Partial& partial) {
  HWY_DYNAMIC_DISPATCH(AttendKernel)(shape, head, blocks, next, partial);
}

void MergePartial(const AttentionShape& shape, const Partial& part,
                  const Partial& total) {
  HWY_DYNAMIC_DISPATCH(MergeKernel)(shape, part, total);
}

}  // namespace psa::cpu
#endif  // HWY_ONCE
