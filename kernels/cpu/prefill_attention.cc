#include "kernels/cpu/prefill_attention.h"

#include <algorithm>

#include "base/divide_up.h"
#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/prefill_attention.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

// Each lane holds a query of its own. Keys and values are then scalars that are
// broadcast, and the softmax needs no operation across lanes.
constexpr int kTileVectors = 3;
constexpr int kTileQueries = kTileVectors * kLanes;
// The keys, or the channels of values, that one inner loop takes.
constexpr int kStrip = kManyRegisters ? 8 : 4;
// Keys are widened to floats a span at a time, once for several tiles.
constexpr int kSpanKeys = kPrefillSpanBlocks * kBlockTokens;
constexpr int kTilesPerPass = 8;
// Finite, so that a query that has seen nothing yet makes no NaN. What it then
// sums is scaled away by its first real score.
constexpr float kMasked = -1e30f;

using TileRow = Floats[kTileVectors];

// One tile's queries, and its softmax so far.
struct Tile {
  TileRow* queries;  // [channel]
  TileRow* sums;     // [channel]: Σ weight * value
  TileRow best;
  TileRow mass;
  // Of each query.
  TileRow position;
  int first_position;
  int last_position;
};

// sums[i] += Σ_k scalars[i * i_stride + k * k_stride] * rows[k]
HWY_INLINE void MultiplyStrip(const float* scalars, int64_t i_stride,
                              int64_t k_stride, const TileRow* rows, int count,
                              TileRow (&sums)[kStrip]) {
  _Pragma("unroll 2") for (int k = 0; k < count; ++k, scalars += k_stride) {
    PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
      const Floats scalar = Splat(scalars[i * i_stride]);
      PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
        sums[i][v] = hn::MulAdd(scalar, rows[k][v], sums[i][v]);
      }
    }
  }
}

// Runs one thread's tiles of a head.
class TileRunner {
 public:
  TileRunner(const AttentionShape& shape, const PrefillHead& head,
             float* scratch)
      : shape_(shape),
        head_(head),
        size_(shape.layout.head_size),
        keys_(scratch),
        values_(keys_ + kSpanKeys * size_),
        weights_(reinterpret_cast<TileRow*>(values_ + kSpanKeys * size_)),
        tile_memory_(weights_ + kSpanKeys) {}

  // At most kTilesPerPass tiles.
  void Run(int begin, int end) {
    Tile storage[kTilesPerPass];
    const std::span<Tile> tiles(storage, end - begin);
    for (int i = 0; i < end - begin; ++i)
      Load(begin + i, tile_memory_ + 2 * i * size_, tiles[i]);
    const int oldest = std::max(head_.begin_position(),
                                FirstVisible(tiles.front().first_position));
    const int newest =
        std::min(head_.end_position() - 1, tiles.back().last_position);
    for (int first = oldest / kSpanKeys * kSpanKeys; first <= newest;
         first += kSpanKeys) {
      Widen(first);
      for (Tile& tile : tiles) {
        if (first <= tile.last_position &&
            first + kSpanKeys > FirstVisible(tile.first_position)) {
          Attend(first, tile);
        }
      }
    }
    for (int i = 0; i < end - begin; ++i) Store(begin + i, tiles[i]);
  }

 private:
  int FirstVisible(int position) const {
    return head_.window > 0 ? std::max(0, position + 1 - head_.window) : 0;
  }
  // Lanes past the last query repeat it.
  int QueryOf(int tile, int lane) const {
    return std::min(tile * kTileQueries + lane,
                    head_.tokens * shape_.group - 1);
  }
  int PositionOf(int query) const {
    return head_.length - head_.tokens + query / shape_.group;
  }
  int64_t OffsetOf(int query) const {
    return int64_t{query / shape_.group} * head_.stride +
           query % shape_.group * size_;
  }

  void Load(int index, TileRow* memory, Tile& tile) const {
    tile.queries = memory;
    tile.sums = memory + size_;
    auto* queries = reinterpret_cast<float*>(tile.queries);
    float positions[kTileQueries], sinks[kTileQueries];
    const bool has_sinks = head_.sinks != nullptr;
    for (int lane = 0; lane < kTileQueries; ++lane) {
      const int query = QueryOf(index, lane);
      const float* channels = head_.queries + OffsetOf(query);
      for (int c = 0; c < size_; ++c)
        queries[c * kTileQueries + lane] = channels[c] * shape_.scale;
      positions[lane] = PositionOf(query);
      sinks[lane] = has_sinks ? head_.sinks[query % shape_.group] : kMasked;
    }
    tile.first_position = PositionOf(QueryOf(index, 0));
    tile.last_position = PositionOf(QueryOf(index, kTileQueries - 1));
    for (int v = 0; v < kTileVectors; ++v) {
      tile.position[v] = LoadFloats(positions + v * kLanes);
      tile.best[v] = LoadFloats(sinks + v * kLanes);
      tile.mass[v] = Splat(has_sinks ? 1 : 0);
      for (int c = 0; c < size_; ++c) tile.sums[c][v] = hn::Zero(kF32);
    }
    if (head_.resumes) Resume(index, tile);
  }

  void Resume(int index, Tile& tile) const {
    auto* sums = reinterpret_cast<float*>(tile.sums);
    float best[kTileQueries], mass[kTileQueries];
    for (int lane = 0; lane < kTileQueries; ++lane) {
      const int64_t at = OffsetOf(QueryOf(index, lane));
      for (int c = 0; c < size_; ++c)
        sums[c * kTileQueries + lane] = head_.outputs[at + c];
      best[lane] = head_.carry[at];
      mass[lane] = head_.carry[at + 1];
    }
    for (int v = 0; v < kTileVectors; ++v) {
      tile.best[v] = LoadFloats(best + v * kLanes);
      tile.mass[v] = LoadFloats(mass + v * kLanes);
    }
  }

  void Store(int index, Tile& tile) const {
    const bool ends = head_.ends();
    float best[kTileQueries], mass[kTileQueries];
    for (int v = 0; v < kTileVectors; ++v) {
      StoreFloats(tile.best[v], best + v * kLanes);
      StoreFloats(tile.mass[v], mass + v * kLanes);
      const Floats per_mass = Splat(1) / tile.mass[v];
      for (int c = 0; ends && c < size_; ++c) tile.sums[c][v] *= per_mass;
    }
    const auto* sums = reinterpret_cast<const float*>(tile.sums);
    for (int lane = 0; lane < kTileQueries; ++lane) {
      const int64_t at = OffsetOf(QueryOf(index, lane));
      for (int c = 0; c < size_; ++c)
        head_.outputs[at + c] = sums[c * kTileQueries + lane];
      if (ends) continue;
      head_.carry[at] = best[lane];
      head_.carry[at + 1] = mass[lane];
    }
  }

  // Fills `keys_` and `values_` from the token `first`, with zeros where the
  // piece has none. No query sees those.
  void Widen(int first) {
    for (int row = 0; row < kSpanKeys; row += kBlockTokens) {
      const int block = (first + row) / kBlockTokens - head_.first_block;
      int filled = row;
      if (block >= 0 && block < std::ssize(head_.blocks)) {
        WidenBlock(head_.blocks[block], keys_ + row * size_,
                   values_ + row * size_);
        filled += head_.blocks[block].end_row;
      }
      for (float* floats : {keys_, values_}) {
        std::fill(floats + filled * size_,
                  floats + (row + kBlockTokens) * size_, 0.0f);
      }
    }
  }

  void WidenBlock(const BlockView& block, float* keys, float* values) const {
    const int size = size_;
    if (block.type == KvType::kF16) {
      for (int at = 0; at < block.end_row * size; at += kLanes) {
        StoreFloats(LoadFloats(reinterpret_cast<const Half*>(block.keys) + at),
                    keys + at);
        StoreFloats(
            LoadFloats(reinterpret_cast<const Half*>(block.values) + at),
            values + at);
      }
      return;
    }
    const BlockLayout& layout = shape_.layout;
    for (int row = 0; row < block.end_row; ++row) {
      const Floats value_step =
          Splat(HalfToFloat(layout.ValueSteps(block)[row]));
      for (int c = 0, at = row * size; c < size; c += kLanes, at += kLanes) {
        StoreFloats(
            hn::MulAdd(
                LoadFloats(reinterpret_cast<const int8_t*>(block.keys) + at),
                LoadFloats(layout.KeySteps(block) + c),
                LoadFloats(layout.KeyCentres(block) + c)),
            keys + at);
        StoreFloats(
            LoadFloats(reinterpret_cast<const int8_t*>(block.values) + at) *
                value_step,
            values + at);
      }
    }
  }

  void Attend(int first, Tile& tile) const {
    const int visible = std::min(kSpanKeys, tile.last_position + 1 - first);
    const int keys = DivideUp(visible, kStrip) * kStrip;
    Score(tile, keys);
    if (first + keys > tile.first_position + 1 ||
        first < FirstVisible(tile.last_position)) {
      Mask(tile, first, keys);
    }
    TileRow rescale;
    Softmax(tile, keys, rescale);
    AddValues(tile, keys, rescale);
  }

  HWY_NOINLINE void Score(const Tile& tile, int keys) const {
    for (int key = 0; key < keys; key += kStrip) {
      TileRow scores[kStrip];
      PSA_UNROLL for (TileRow& row : scores) {
        PSA_UNROLL for (Floats& score : row) score = hn::Zero(kF32);
      }
      MultiplyStrip(keys_ + key * size_, size_, 1, tile.queries, size_, scores);
      TileRow* const weights = weights_ + key;
      PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
        PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) weights[i][v] =
            scores[i][v];
      }
    }
  }

  void Mask(const Tile& tile, int first, int keys) const {
    const Floats window = Splat(head_.window > 0 ? head_.window : head_.length);
    for (int key = 0; key < keys; ++key) {
      PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
        const Floats age = tile.position[v] - Splat(first + key);
        weights_[key][v] =
            hn::IfThenElse(hn::And(age >= hn::Zero(kF32), age < window),
                           weights_[key][v], Splat(kMasked));
      }
    }
  }

  // Turns scores into weights. What was summed before must shrink by `rescale`.
  HWY_NOINLINE void Softmax(Tile& tile, int keys, TileRow& rescale) const {
    TileRow* const weights = weights_;
    TileRow best, other_best, mass;
    PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) best[v] = other_best[v] =
        tile.best[v];
    for (int key = 0; key < keys; key += 2) {
      PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
        best[v] = hn::Max(best[v], weights[key][v]);
        other_best[v] = hn::Max(other_best[v], weights[key + 1][v]);
      }
    }
    PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
      best[v] = hn::Max(best[v], other_best[v]);
      rescale[v] = Exp(tile.best[v] - best[v]);
      tile.best[v] = best[v];
      mass[v] = hn::Zero(kF32);
    }
    for (int key = 0; key < keys; ++key) {
      PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
        weights[key][v] = Exp(weights[key][v] - best[v]);
        mass[v] += weights[key][v];
      }
    }
    PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
      tile.mass[v] = hn::MulAdd(tile.mass[v], rescale[v], mass[v]);
    }
  }

  HWY_NOINLINE void AddValues(const Tile& tile, int keys,
                              const TileRow& rescale) const {
    for (int channel = 0; channel < size_; channel += kStrip) {
      TileRow* const totals = tile.sums + channel;
      TileRow sums[kStrip];
      PSA_UNROLL for (TileRow& row : sums) {
        PSA_UNROLL for (Floats& sum : row) sum = hn::Zero(kF32);
      }
      MultiplyStrip(values_ + channel, 1, size_, weights_, keys, sums);
      PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
        PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
          totals[i][v] = hn::MulAdd(totals[i][v], rescale[v], sums[i][v]);
        }
      }
    }
  }

  const AttentionShape& shape_;
  const PrefillHead& head_;
  const int size_;
  float* const keys_;       // [key][channel]
  float* const values_;     // [key][channel]
  TileRow* const weights_;  // [key]
  TileRow* const tile_memory_;
};

int TileQueriesKernel() { return kTileQueries; }

int ScratchFloatsKernel(int head_size) {
  return kSpanKeys * (2 * head_size + kTileQueries) +
         kTilesPerPass * 2 * head_size * kTileQueries;
}

void PrefillTilesKernel(const AttentionShape& shape, const PrefillHead& head,
                        int begin, int end, float* scratch) {
  TileRunner runner(shape, head, scratch);
  const int passes = DivideUp(end - begin, kTilesPerPass);
  for (int pass = 0; pass < passes; ++pass) {
    runner.Run(begin + (end - begin) * pass / passes,
               begin + (end - begin) * (pass + 1) / passes);
  }
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(TileQueriesKernel);
HWY_EXPORT(ScratchFloatsKernel);
HWY_EXPORT(PrefillTilesKernel);

int PrefillTileQueries() { return HWY_DYNAMIC_DISPATCH(TileQueriesKernel)(); }

int PrefillScratchFloats(int head_size) {
  return HWY_DYNAMIC_DISPATCH(ScratchFloatsKernel)(head_size);
}

void PrefillTiles(const AttentionShape& shape, const PrefillHead& head,
                  int begin, int end, float* scratch) {
  HWY_DYNAMIC_DISPATCH(PrefillTilesKernel)(shape, head, begin, end, scratch);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
