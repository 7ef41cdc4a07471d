#include "kernels/cpu/prefill/attention.h"

#include <algorithm>
#include <utility>

#include "base/divide_up.h"
#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/prefill/attention.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/dot_product-inl.h"
#include "kernels/cpu/prefill/byte_block-inl.h"
#include "kernels/cpu/prefill/expand_block-inl.h"
#include "kernels/cpu/prefill/tile-inl.h"
#include "kernels/cpu/prefill/wide_block-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

// A block is widened once for a pass of tiles. Their queries and sums have this
// many floats, which stay in the second-level cache.
constexpr int kPassFloats = 64 << 10;
constexpr int kMostTiles = 32;
static_assert(kPassFloats >= kTileQueries * 3 * kMaxHeadSize);
enum class Arithmetic { kFloats, kShortPairs, kDotProduct };

// sums[i] = Σ_k words[i * i_stride + k * k_stride] * rows[k]
template <Arithmetic kArithmetic>
HWY_INLINE void MultiplyStrip(const float* words, int64_t i_stride,
                              int64_t k_stride, const TileRow* rows, int count,
                              TileRow (&sums)[kStrip]) {
  PSA_UNROLL for (TileRow& row : sums) {
    PSA_UNROLL for (Floats& sum : row) sum = hn::Zero(kF32);
  }
  _Pragma("unroll 4") for (int k = 0; k < count; ++k, words += k_stride) {
    PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
      const Ints word = SplatQuad(words + i * i_stride);
      PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
        Floats& sum = sums[i][v];
        if constexpr (kArithmetic == Arithmetic::kFloats) {
          sum = hn::MulAdd(hn::BitCast(kF32, word), rows[k][v], sum);
          continue;
        }
        const Shorts a = hn::BitCast(kI16, word);
        const Shorts b = hn::BitCast(kI16, rows[k][v]);
        Ints total = hn::BitCast(kI32, sum);
        if constexpr (kArithmetic == Arithmetic::kDotProduct) {
          AddDotProduct(a, b, total);
        } else {
          total += MultiplyShortPairs(a, b);
          KeepInOrder(total);
        }
        sum = hn::BitCast(kF32, total);
      }
    }
  }
  if constexpr (kArithmetic == Arithmetic::kFloats) return;
  PSA_UNROLL for (TileRow& row : sums) {
    PSA_UNROLL for (Floats& sum : row) sum =
        hn::ConvertTo(kF32, hn::BitCast(kI32, sum));
  }
}

// Runs one thread's tiles of a head.
template <Arithmetic kArithmetic>
class TileRunner {
 public:
  TileRunner(const AttentionShape& shape, const PrefillHead& head,
             float* scratch)
      : layout_(shape.layout),
        head_(head),
        map_(shape, head),
        wide_{scratch, scratch + layout_.elements()},
        far_(layout_, scratch + 2 * layout_.elements()),
        expanded_(
            reinterpret_cast<std::byte*>(scratch + 3 * layout_.elements())),
        tile_memory_(
            reinterpret_cast<TileRow*>(scratch + 4 * layout_.elements())) {}

  void Run(int begin, int end) {
    const int most =
        std::min(kMostTiles, kPassFloats / kTileQueries / map_.tile_rows());
    const int passes = DivideUp(end - begin, most);
    for (int pass = 0; pass < passes; ++pass) {
      RunPass(begin + (end - begin) * pass / passes,
              begin + (end - begin) * (pass + 1) / passes);
    }
  }

 private:
  static constexpr bool kRounds = kArithmetic != Arithmetic::kFloats;
  // Numbers in a word.
  static constexpr int kPacked = kRounds ? 2 : 1;

  int FirstVisible(int position) const {
    return head_.window > 0 ? std::max(0, position + 1 - head_.window) : 0;
  }

  bool Reads(const Tile& tile, int block) const {
    const int first = block * kBlockTokens;
    return first <= tile.last_position &&
           first + kBlockTokens > FirstVisible(tile.first_position) &&
           (tile.reads == nullptr || tile.reads[block] != 0);
  }

  // A tile that has a row of the mask lies in one block.
  bool IsFar(const Tile& tile, int block) const {
    return tile.reads != nullptr && head_.window == 0 && block > 0 &&
           tile.first_position / kBlockTokens - block > head_.near_blocks;
  }

  void RunPass(int begin, int end) {
    Tile storage[kMostTiles];
    const std::span<Tile> tiles(storage, end - begin);
    for (int i = 0; i < end - begin; ++i) {
      map_.Load(begin + i, tile_memory_ + i * map_.tile_rows(), tiles[i]);
      if constexpr (kRounds) RoundQueries(tiles[i]);
    }
    for (int at = 0; at < std::ssize(head_.blocks); ++at) {
      const int block = head_.first_block + at;
      BlockView view = head_.blocks[at];
      bool widened = false, narrowed = false;
      for (Tile& tile : tiles) {
        if (!Reads(tile, block)) continue;
        if (view.type == KvType::kK6V4)
          view = ExpandToQ8(view, layout_.head_size, expanded_);
        if constexpr (kRounds) {
          if (IsFar(tile, block)) {
            if (!std::exchange(narrowed, true)) far_.Load(view);
            AttendFar(block * kBlockTokens, tile);
            continue;
          }
        }
        if (!std::exchange(widened, true)) Widen(view);
        Attend(block * kBlockTokens, tile);
      }
    }
    for (int i = 0; i < end - begin; ++i) map_.Store(begin + i, tiles[i]);
  }

  void RoundQueries(Tile& tile) const {
    for (int v = 0; v < kTileVectors; ++v) {
      Floats squares = Splat(1e-30f);
      for (int c = 0; c < layout_.head_size; ++c)
        squares = hn::MulAdd(tile.queries[c][v], tile.queries[c][v], squares);
      tile.unit[v] = hn::Sqrt(squares) / Splat(kLongestRounded);
      const Floats per_unit = Splat(1) / tile.unit[v];
      const auto round = [&](int c) HWY_ATTR {
        return hn::MulAdd(tile.queries[c][v], per_unit, Splat(kIntegerRounder));
      };
      for (int c = 0; c < layout_.head_size; c += 2)
        tile.queries[c / 2][v] = PackHalves(round(c), round(c + 1));
    }
    if (tile.reads != nullptr) RoundQueriesToBytes(layout_.head_size, tile);
  }

  HWY_NOINLINE void Widen(const BlockView& block) {
    if constexpr (kRounds) {
      WidenKeysToShorts(layout_, block, wide_);
      WidenValuesToShorts(layout_, block, wide_);
    } else {
      WidenToFloats(layout_, block, wide_);
    }
  }

  // `first` is the position of the widened block.
  void Attend(int first, Tile& tile) {
    Score(tile);
    if (head_.bias) AddBias(first, tile);
    if (first + kBlockTokens > tile.first_position + 1 ||
        first < FirstVisible(tile.last_position)) {
      Mask(tile, first);
    }
    TileRow factor;
    Softmax</*kToShorts=*/kRounds>(tile, factor);
    AddValues(tile, factor);
  }

  void AttendFar(int first, Tile& tile) {
    far_.Score(tile, weights_);
    if (head_.bias) AddBias(first, tile);
    TileRow factor;
    Softmax</*kToShorts=*/false>(tile, factor);
    far_.AddValues(weights_, factor, tile);
  }

  HWY_NOINLINE void Score(const Tile& tile) {
    const int words = layout_.head_size / kPacked;
    for (int key = 0; key < kBlockTokens; key += kStrip) {
      TileRow scores[kStrip];
      MultiplyStrip<kArithmetic>(wide_.keys + key * words, words, 1,
                                 tile.queries, words, scores);
      PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
        PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
          if constexpr (kRounds)
            scores[i][v] *= tile.unit[v] * Splat(wide_.key_unit);
        }
      }
      PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
        PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) weights_[key + i][v] =
            scores[i][v];
      }
    }
  }

  // The lanes have consecutive distances from a key, and so read consecutive
  // entries of the table.
  HWY_NOINLINE void AddBias(int first, const Tile& tile) {
    const BiasTable& table = *head_.bias.table;
    const int distance = tile.first_position - first;
    if (distance - (kBlockTokens - 1) >= table.extent()) return;
    for (int key = 0; key < kBlockTokens; key += kStrip) {
      for (int v = 0; v < kTileVectors; ++v) {
        Floats sums[kStrip];
        PSA_UNROLL for (int i = 0; i < kStrip; ++i) sums[i] =
            weights_[key + i][v];
        for (int state = 0; state < table.rank(); ++state) {
          const float* const entries =
              table.entries(state) + distance + v * kLanes - key;
          PSA_UNROLL for (int i = 0; i < kStrip; ++i) sums[i] = hn::MulAdd(
              tile.states[state][v], LoadFloats(entries - i), sums[i]);
        }
        PSA_UNROLL for (int i = 0; i < kStrip; ++i) weights_[key + i][v] =
            sums[i];
      }
    }
  }

  void Mask(const Tile& tile, int first) {
    const Floats window = Splat(head_.window > 0 ? head_.window : head_.length);
    for (int key = 0; key < kBlockTokens; ++key) {
      PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
        const Floats age = tile.position[v] - Splat(first + key);
        weights_[key][v] =
            hn::IfThenElse(hn::And(age >= hn::Zero(kF32), age < window),
                           weights_[key][v], Splat(kMasked));
      }
    }
  }

  // Turns scores into weights. They are relative to the block's best, so that
  // a light block keeps its precision as integers. What they sum must be
  // multiplied by `factor`.
  template <bool kToShorts>
  HWY_NOINLINE void Softmax(Tile& tile, TileRow& factor) {
    for (int v = 0; v < kTileVectors; ++v) {
      Floats bests[4];
      PSA_UNROLL for (int key = 0; key < kBlockTokens; ++key) {
        const Floats score = weights_[key][v];
        bests[key % 4] = key < 4 ? score : hn::Max(bests[key % 4], score);
      }
      const Floats best =
          hn::Max(hn::Max(bests[0], bests[1]), hn::Max(bests[2], bests[3]));
      if (!hn::AllFalse(kF32, best > tile.best[v])) Rescale(best, v, tile);
      Floats mass = hn::Zero(kF32);
      _Pragma("unroll 2") for (int key = 0; key < kBlockTokens; key += 2) {
        const Floats even = Exp(weights_[key][v] - best);
        const Floats odd = Exp(weights_[key + 1][v] - best);
        mass += even + odd;
        if constexpr (kToShorts) {
          const float* const factors = wide_.weight_factors + key;
          const Floats rounder = Splat(kIntegerRounder);
          weights_[key / 2][v] =
              PackHalves(hn::MulAdd(even, Splat(factors[0]), rounder),
                         hn::MulAdd(odd, Splat(factors[1]), rounder));
        } else {
          weights_[key][v] = even;
          weights_[key + 1][v] = odd;
        }
      }
      factor[v] = Exp(best - tile.best[v]);
      tile.mass[v] = hn::MulAdd(mass, factor[v], tile.mass[v]);
      if constexpr (kToShorts) factor[v] *= Splat(wide_.value_unit);
    }
  }

  // A lane whose best stays is multiplied by exactly 1, so no query's result
  // depends on the others of its tile.
  void Rescale(Floats best, int v, Tile& tile) const {
    best = hn::Max(best, tile.best[v]);
    const Floats shrink = Exp(tile.best[v] - best);
    tile.best[v] = best;
    tile.mass[v] *= shrink;
    for (TileRow& sum : std::span(tile.sums, layout_.head_size))
      sum[v] *= shrink;
  }

  HWY_NOINLINE void AddValues(const Tile& tile, const TileRow& factor) const {
    const int size = layout_.head_size;
    TileRow* const totals = tile.sums;
    const float* const values = wide_.values;
    for (int channel = 0; channel < size; channel += kStrip) {
      TileRow sums[kStrip];
      MultiplyStrip<kArithmetic>(values + channel, 1, size, weights_,
                                 kBlockTokens / kPacked, sums);
      PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
        const Floats by = factor[v];
        PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
          Floats& total = totals[channel + i][v];
          total = hn::MulAdd(sums[i][v], by, total);
        }
      }
    }
  }

  const BlockLayout layout_;
  const PrefillHead& head_;
  const TileMap map_;
  WideBlock wide_;
  ByteBlock<kArithmetic == Arithmetic::kDotProduct> far_;
  std::byte* const expanded_;
  TileRow* const tile_memory_;
  // Scores by key, and then weights by word of keys.
  TileRow weights_[kBlockTokens];
};

int CountTilesKernel(const AttentionShape& shape, const PrefillHead& head) {
  return TileMap(shape, head).tiles();
}

int ScratchFloatsKernel() {
  return 4 * kBlockTokens * kMaxHeadSize + kPassFloats;
}

void PrefillTilesKernel(const AttentionShape& shape, const PrefillHead& head,
                        int begin, int end, [[maybe_unused]] bool dot_product,
                        float* scratch) {
  using enum Arithmetic;
  if constexpr (HWY_TARGET == HWY_AVX2 || HWY_TARGET == HWY_AVX3) {
    // An open block is 16-bit.
    if (head.may_round && shape.layout.type != KvType::kF16 &&
        head.length % kBlockTokens == 0) {
      if (dot_product)
        return TileRunner<kDotProduct>(shape, head, scratch).Run(begin, end);
      return TileRunner<kShortPairs>(shape, head, scratch).Run(begin, end);
    }
  }
  TileRunner<kFloats>(shape, head, scratch).Run(begin, end);
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(CountTilesKernel);
HWY_EXPORT(ScratchFloatsKernel);
HWY_EXPORT(PrefillTilesKernel);

int CountPrefillTiles(const AttentionShape& shape, const PrefillHead& head) {
  return HWY_DYNAMIC_DISPATCH(CountTilesKernel)(shape, head);
}

int PrefillScratchFloats() {
  return HWY_DYNAMIC_DISPATCH(ScratchFloatsKernel)();
}

void PrefillTiles(const AttentionShape& shape, const PrefillHead& head,
                  int begin, int end, bool dot_product, float* scratch) {
  HWY_DYNAMIC_DISPATCH(PrefillTilesKernel)
  (shape, head, begin, end, dot_product, scratch);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
