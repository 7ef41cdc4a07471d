#ifndef PSA_WORKER_CACHE_BLOCK_POOL_H_
#define PSA_WORKER_CACHE_BLOCK_POOL_H_

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <limits>
#include <map>
#include <memory>
#include <optional>
#include <ranges>
#include <span>
#include <utility>
#include <vector>

#include "absl/status/status.h"
#include "worker/cache/eviction.h"
#include "worker/cache/slot_pool.h"
#include "worker/cache/tiers/tier.h"

namespace psa::worker {

// How a sequence's heads are cut into stripes. A band is the heads that share
// a stripe.
struct StripeLayout {
  int width = 1;
  // The layer of each head, band by band.
  std::vector<int> layers;
  // The bands whose stripes stay in the pool while a sequence holds them.
  std::vector<int> resident_bands;
};

struct BlockPoolOptions {
  // Whether stripes are written behind at once, or only when room runs short.
  bool write_through = false;
  // The most loads under way, and the most blocks that one head loads ahead.
  int max_loads = 256;
  int max_blocks_ahead = std::numeric_limits<int>::max();
  // Whether to record the blocks that come and go, for TakeMoves.
  bool records_moves = false;
  // Beyond this many idle slots, the pool evicts those before it takes free
  // ones, which may not have been touched yet and so cost no RAM.
  int64_t max_idle_slots = std::numeric_limits<int64_t>::max();
};

struct PoolStats {
  struct Layer {
    // Blocks that have a slot.
    int64_t resident = 0;
    // This layer's part of `absent_blocks`.
    int64_t absent = 0;
    int64_t hits = 0;
    int64_t misses = 0;
  };
  std::vector<Layer> layers;

  // Slots that are neither free nor held by a sequence.
  int64_t idle_slots = 0;
  // FixedSlots that a sequence holds, and the slots of its resident stripes.
  int64_t fixed_slots = 0;
  // Blocks that a sequence holds, and that cannot be read without a load.
  int64_t absent_blocks = 0;
  // Other blocks that have both a slot and a copy behind the pool.
  int64_t evictable_blocks = 0;
  int64_t loading_blocks = 0;
  int64_t damaged_stripes = 0;

  // Totals since the start.
  int64_t blocks_loaded = 0;
  int64_t blocks_stored = 0;
  std::chrono::duration<double> stalled{0};
};

// Keeps the blocks that are in demand in a pool's slots, and the rest in the
// tier behind. One pool serves all layers. The caller numbers the stripes, from
// 0 and densely. Not thread-safe.
//
// Invariants:
// - A stripe is wholly in the pool until it is stored behind it. Only then can
//   its blocks be evicted, one by one.
// - The evictor lists every block that is in the pool, stored and not pinned,
//   except those of a resident stripe that is not idle.
// - Every slot in use belongs to one block or to one FixedSlot.
// - Transfers begin and end only inside Pump and Drop.
class BlockPool {
 public:
  static constexpr int kReadSlots = 8;

  // `tier` may be null. `tags` is empty, or has one for each slot.
  BlockPool(SlotPool& slots, Tier* tier, std::unique_ptr<Evictor> evictor,
            StripeLayout stripe_layout, const BlockPoolOptions& options,
            std::span<kvstore::SlotTag> tags = {});

  // Room

  // The slots that stay available for loads, and cannot be reserved.
  int read_slots() const { return tier_ != nullptr ? kReadSlots : 0; }
  // How many blocks can be pinned at once, with every load sure to get a slot.
  int64_t pinnable() const { return slots_.free() + stats_.evictable_blocks; }
  // The most slots that could be reserved after evicting all that can go.
  int64_t reclaimable_slots() const {
    return tier_ != nullptr ? slots_.capacity() - stats_.fixed_slots
                            : slots_.free() + stats_.idle_slots;
  }
  // Whether taking `count` free slots would leave so few that writes begin.
  bool WouldRunShort(int64_t count) const {
    return slots_.free() - count <= slots_.capacity() / 16;
  }
  // Tries to ensure that `count` slots can be taken, without waiting. If they
  // cannot, the next Pump begins the writes that would help. Nothing may be
  // pinned.
  bool Reserve(int64_t count);

  // Stripes

  // Gives each block of a new stripe a reserved slot, to be written. If
  // `filled` is given, those slots are taken already and hold the blocks.
  void Create(kvstore::StripeId stripe, int band,
              std::span<const kvstore::SlotId> filled = {});
  // Says that the stripe's blocks are written, and will never change.
  void Finish(kvstore::StripeId stripe);
  // Takes on a stripe that is in the last tier already.
  void Adopt(kvstore::StripeId stripe, int band);
  // Forgets the stripe in every tier, once its transfers have ended.
  void Drop(kvstore::StripeId stripe);
  // The blocks of an idle stripe, which no sequence holds, are evicted first.
  void SetIdle(kvstore::StripeId stripe, bool idle);
  // Writes `name` into the tags of the stripe's slots. Null voids them.
  void Tag(kvstore::StripeId stripe, const kvstore::StripeName* name);
  int resident_blocks(kvstore::StripeId stripe) const {
    return stripes_[stripe].resident;
  }
  // Whether a block of the stripe could not be loaded, and reads as zeros.
  bool damaged(kvstore::StripeId stripe) const {
    return stripes_[stripe].damaged;
  }

  // Blocks

  // Has the block loaded if need be, and keeps it in the pool. The last Unpin
  // cancels a load that has not begun.
  void Pin(kvstore::BlockId block);
  void Unpin(kvstore::BlockId block);
  bool Has(kvstore::BlockId block) const {
    return blocks_[block].place == Place::kPool;
  }
  // Whether sequences hold no absent block in this block's layer.
  bool HasLayerOf(kvstore::BlockId block) const {
    return stats_.layers[blocks_[block].eviction.layer].absent == 0;
  }
  // The block must have a slot.
  std::byte* Address(kvstore::BlockId block) const {
    return slots_.data(blocks_[block].slot);
  }
  // Counts a read by a decode step, or by a scan, and returns the address.
  const std::byte* Read(kvstore::BlockId block, bool scan);
  // Counts reads that a device made by itself, all of which were hits.
  void CountHits(kvstore::BlockId block, uint32_t count);
  // Speeds up a Pin or a Read that follows soon.
  void Prefetch(kvstore::BlockId block) const {
    __builtin_prefetch(&blocks_[block], 1);
  }
  // Returns the blocks that have come or gone since the last call.
  std::vector<kvstore::BlockId> TakeMoves() {
    return std::exchange(moves_, {});
  }

  // Begins transfers, and takes in those that have ended. With `wait`, it
  // blocks until something has moved. Returns false if nothing can.
  bool Pump(bool wait);

  // Not OK once the pool cannot go on, as when the kvstore grants no slots.
  const absl::Status& status() const { return status_; }
  void Fail(const absl::Status& status) { status_.Update(status); }

  EvictionPolicy& policy() const { return evictor_->policy(); }
  const BlockPoolOptions& options() const { return options_; }
  const PoolStats& stats() const { return stats_; }
  const SlotPool& slots() const { return slots_; }
  int width() const { return stripe_layout_.width; }
  void CheckInvariants() const;

 private:
  friend class FixedSlot;

  enum class Place : uint8_t { kBehind, kQueued, kLoading, kPool };
  enum class Stage : uint8_t { kUnused, kOpen, kFinished, kStoring, kStored };

  struct Block {
    Evictor::Entry eviction;
    kvstore::SlotId slot = 0;
    uint16_t pins = 0;
    Place place = Place::kBehind;
    // Whether the block was loaded for the read to come.
    bool missed = false;
  };
  struct Stripe {
    Stage stage = Stage::kUnused;
    bool idle = false;
    bool damaged = false;
    bool in_resident_band = false;
    int band = 0;
    // Blocks that have a slot, and those of them that are being loaded.
    int resident = 0;
    int loading = 0;
    // The stripe's key in `unstored_`, while it is finished.
    uint64_t finish_order = 0;

    bool fixed() const { return in_resident_band && !idle; }
    bool evictable() const { return stage == Stage::kStored && !fixed(); }
  };

  Stripe& StripeOf(kvstore::BlockId block) { return stripes_[block / width()]; }
  auto BlocksOf(kvstore::StripeId stripe) const {
    return std::views::iota(stripe * width(), (stripe + 1) * width());
  }
  // Adds what a stripe contributes to the counts, times `sign`.
  void Count(const Stripe& stripe, int sign, PoolStats& stats) const;
  // Every change to a stripe goes through here, which keeps the counts right.
  template <typename Change>
  void Update(Stripe& stripe, const Change& change) {
    Count(stripe, -1, stats_);
    change();
    Count(stripe, 1, stats_);
  }

  // Adds an absent block to its layer's count, times `sign`, if a sequence
  // holds it. The other function does so for all of a stripe's.
  void CountAbsent(kvstore::BlockId block, int sign, PoolStats& stats) const;
  void CountAllAbsent(kvstore::StripeId stripe, int sign,
                      PoolStats& stats) const;

  void Begin(kvstore::StripeId stripe, int band, Stage stage);
  void AssignSlot(kvstore::BlockId block, kvstore::SlotId slot);
  kvstore::SlotId UnassignSlot(kvstore::BlockId block);
  void NoteMove(kvstore::BlockId block) {
    if (options_.records_moves) moves_.push_back(block);
  }
  // Hands a block to the evictor, if it can be evicted.
  void List(kvstore::BlockId block);
  std::optional<kvstore::SlotId> Evict(std::optional<int> layer,
                                       bool only_idle = false);
  // Finds a slot for a block of `layer`, or without a layer for a FixedSlot.
  std::optional<kvstore::SlotId> FindSlot(std::optional<int> layer);

  void StartLoads();
  void StartWrites();
  bool Poll(bool wait);

  SlotPool& slots_;
  Tier* tier_;
  std::unique_ptr<Evictor> evictor_;
  StripeLayout stripe_layout_;
  BlockPoolOptions options_;
  std::span<kvstore::SlotTag> tags_;
  absl::Status status_;
  PoolStats stats_;

  std::vector<Stripe> stripes_;
  std::vector<Block> blocks_;
  // Finished stripes that are not yet being stored, the oldest first.
  std::map<uint64_t, kvstore::StripeId> unstored_;
  uint64_t last_finish_order_ = 0;
  // Blocks to load. It may also name blocks whose loads were cancelled.
  std::deque<kvstore::BlockId> queued_;
  std::vector<kvstore::BlockId> moves_;
  // Whether the last Reserve failed.
  bool short_of_room_ = false;

  // Kept for their memory.
  Completions completions_;
  std::vector<const std::byte*> addresses_;
};

// Owns a slot for something other than a sealed block. It is never evicted.
class FixedSlot {
 public:
  // The slot must have been reserved.
  explicit FixedSlot(BlockPool& pool);
  FixedSlot(FixedSlot&& other) noexcept
      : pool_(std::exchange(other.pool_, nullptr)),
        slot_(other.slot_),
        idle_(other.idle_) {}
  ~FixedSlot();

  std::byte* data() const { return pool_->slots_.data(slot_); }
  // An idle slot is held only as a cache, and its owner frees it on demand.
  void SetIdle(bool idle) {
    --counter();
    idle_ = idle;
    ++counter();
  }

 private:
  int64_t& counter() const {
    return idle_ ? pool_->stats_.idle_slots : pool_->stats_.fixed_slots;
  }

  BlockPool* pool_;
  kvstore::SlotId slot_;
  bool idle_ = false;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_BLOCK_POOL_H_
