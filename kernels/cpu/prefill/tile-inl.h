// The queries that attend to a block together.

#if defined(PSA_KERNELS_CPU_PREFILL_TILE_INL_H_) == defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_PREFILL_TILE_INL_H_
#undef PSA_KERNELS_CPU_PREFILL_TILE_INL_H_
#else
#define PSA_KERNELS_CPU_PREFILL_TILE_INL_H_
#endif

#include <algorithm>

#include "base/divide_up.h"
#include "kernels/attention.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

// Each lane holds a query of its own. Keys and values are then scalars that are
// broadcast, and the softmax needs no operation across lanes.
inline constexpr int kTileVectors = 2;
inline constexpr int kTileQueries = kTileVectors * kLanes;
static_assert(kBlockTokens % kTileQueries == 0);
// The keys, or the channels of values, that one inner loop takes.
inline constexpr int kStrip = kManyRegisters || HWY_TARGET == HWY_NEON ? 8 : 4;
// Finite, so that a query that has seen nothing yet makes no NaN. What it then
// sums is scaled away by its first real score.
inline constexpr float kMasked = -1e30f;

using TileRow = Floats[kTileVectors];

// One tile's queries, and its softmax so far.
struct Tile {
  TileRow* queries;  // [word of channels]
  TileRow* sums;     // [channel]: Σ weight * value
  // For integers only: a query is this times its integers.
  TileRow unit;
  // For far blocks only: the queries once more, as [quad of channels] of bytes,
  // with their unit and their sum.
  TileRow* bytes;
  TileRow byte_unit;
  TileRow byte_sum;
  TileRow best;
  TileRow mass;
  // Of each query.
  TileRow position;
  int first_position;
  int last_position;
  // Its row of the BlockMask, or null.
  const uint8_t* reads;
  // With a bias only: [state of the bias].
  TileRow* states;
};

// Moves a head's tiles between its rows and the kernel's layout.
class TileMap {
 public:
  TileMap(const AttentionShape& shape, const PrefillHead& head)
      : shape_(shape), head_(head), size_(shape.layout.head_size) {}

  int tiles() const {
    return by_head() ? DivideUp(head_.tokens, kTileQueries) * shape_.group
                     : DivideUp(head_.tokens * shape_.group, kTileQueries);
  }
  // Of the memory behind a tile.
  int tile_rows() const {
    return 2 * size_ + (head_.bias ? head_.bias.table->rank() : 0);
  }

  void Load(int index, TileRow* memory, Tile& tile) const {
    tile.queries = memory;
    tile.sums = memory + size_;
    tile.states = memory + 2 * size_;
    auto* states = reinterpret_cast<float*>(tile.states);
    auto* queries = reinterpret_cast<float*>(tile.queries);
    float positions[kTileQueries], sinks[kTileQueries];
    const bool has_sinks = head_.sinks != nullptr;
    for (int lane = 0; lane < kTileQueries; ++lane) {
      const Query query = QueryOf(index, lane);
      const float* channels = head_.queries + OffsetOf(query);
      for (int c = 0; c < size_; ++c)
        queries[c * kTileQueries + lane] = channels[c] * shape_.scale;
      positions[lane] = PositionOf(query);
      sinks[lane] =
          has_sinks ? head_.sinks[query.token * head_.sink_stride + query.head]
                    : kMasked;
      for (int i = 0; head_.bias && i < head_.bias.table->rank(); ++i)
        states[i * kTileQueries + lane] =
            head_.bias.StatesOf(query.token, query.head)[i];
    }
    const Query first = QueryOf(index, 0);
    tile.first_position = PositionOf(first);
    tile.last_position = PositionOf(QueryOf(index, kTileQueries - 1));
    tile.reads = head_.mask.entries == nullptr
                     ? nullptr
                     : head_.mask.Row(first.token / kBlockTokens, first.head);
    for (int v = 0; v < kTileVectors; ++v) {
      tile.position[v] = LoadFloats(positions + v * kLanes);
      tile.best[v] = LoadFloats(sinks + v * kLanes);
      tile.mass[v] = Splat(has_sinks ? 1 : 0);
      for (int c = 0; c < size_; ++c) tile.sums[c][v] = hn::Zero(kF32);
    }
    if (head_.resumes) Resume(index, tile);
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
    // Backwards, since a lane that repeats a query has another bias.
    for (int lane = kTileQueries - 1; lane >= 0; --lane) {
      const int64_t at = OffsetOf(QueryOf(index, lane));
      for (int c = 0; c < size_; ++c)
        head_.outputs[at + c] = sums[c * kTileQueries + lane];
      if (ends) continue;
      head_.carry[at] = best[lane];
      head_.carry[at + 1] = mass[lane];
    }
  }

 private:
  struct Query {
    int token;
    int head;
  };

  // Whether a tile has consecutive tokens of one query head. It then has one
  // row of the mask, and consecutive distances. Otherwise the queries go by
  // token, so that a few tokens fill a tile.
  bool by_head() const { return head_.mask.entries != nullptr || head_.bias; }

  // Lanes past the last query repeat it.
  Query QueryOf(int tile, int lane) const {
    const int group = shape_.group;
    if (by_head())
      return {std::min(tile / group * kTileQueries + lane, head_.tokens - 1),
              tile % group};
    const int at =
        std::min(tile * kTileQueries + lane, head_.tokens * group - 1);
    return {at / group, at % group};
  }
  int PositionOf(Query query) const {
    return head_.length - head_.tokens + query.token;
  }
  int64_t OffsetOf(Query query) const {
    return int64_t{query.token} * head_.stride + query.head * size_;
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

  const AttentionShape& shape_;
  const PrefillHead& head_;
  const int size_;
};

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_PREFILL_TILE_INL_H_
