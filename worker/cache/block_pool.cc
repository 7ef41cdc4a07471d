#include "worker/cache/block_pool.h"

#include <algorithm>
#include <atomic>

#include "base/check.h"

namespace psa::worker {
namespace {

// The process may be killed between any two stores, so a tag turns valid last
// and void first.
void SetHead(kvstore::SlotTag& tag, uint32_t head) {
  std::atomic_signal_fence(std::memory_order_seq_cst);
  std::atomic_ref(tag.head).store(head, std::memory_order_relaxed);
  std::atomic_signal_fence(std::memory_order_seq_cst);
}

}  // namespace

FixedSlot::FixedSlot(BlockPool& pool)
    // NOLINTNEXTLINE(bugprone-unchecked-optional-access): it was reserved.
    : pool_(&pool), slot_(pool.FindSlot(std::nullopt).value()) {
  ++counter();
}

FixedSlot::~FixedSlot() {
  if (pool_ == nullptr) return;
  --counter();
  pool_->slots_.Give(slot_);
}

BlockPool::BlockPool(SlotPool& slots, Tier* tier,
                     std::unique_ptr<Evictor> evictor,
                     StripeLayout stripe_layout,
                     const BlockPoolOptions& options,
                     std::span<kvstore::SlotTag> tags)
    : slots_(slots),
      tier_(tier),
      evictor_(std::move(evictor)),
      stripe_layout_(std::move(stripe_layout)),
      options_(options),
      tags_(tags) {
  stats_.layers.resize(std::ranges::max(stripe_layout_.layers) + 1);
}

void BlockPool::Count(const Stripe& stripe, int sign, PoolStats& stats) const {
  if (stripe.stage == Stage::kUnused) return;
  const int64_t resident = int64_t{sign} * stripe.resident;
  const int64_t loading = int64_t{sign} * stripe.loading;
  if (stripe.idle) {
    stats.idle_slots += resident;
  } else {
    stats.absent_blocks += int64_t{sign} * width() - resident + loading;
  }
  if (stripe.fixed()) stats.fixed_slots += resident;
  if (stripe.evictable()) stats.evictable_blocks += resident;
  stats.loading_blocks += loading;
  if (stripe.damaged) stats.damaged_stripes += sign;
}

void BlockPool::CountAbsent(kvstore::BlockId block, int sign,
                            PoolStats& stats) const {
  if (!stripes_[block / width()].idle)
    stats.layers[blocks_[block].eviction.layer].absent += sign;
}

void BlockPool::CountAllAbsent(kvstore::StripeId stripe, int sign,
                               PoolStats& stats) const {
  if (stripes_[stripe].stage != Stage::kStored) return;
  for (const kvstore::BlockId block : BlocksOf(stripe)) {
    if (!Has(block)) CountAbsent(block, sign, stats);
  }
}

void BlockPool::CheckInvariants() const {
  PoolStats counted;
  counted.layers.resize(stats_.layers.size());
  int64_t resident = 0;
  for (kvstore::StripeId id = 0; id < stripes_.size(); ++id) {
    const Stripe& stripe = stripes_[id];
    Count(stripe, 1, counted);
    CountAllAbsent(id, 1, counted);
    resident += stripe.resident;
    int present = 0;
    for (const kvstore::BlockId block : BlocksOf(id)) {
      present += Has(block);
      if (Has(block) && stripe.evictable())
        PSA_DCHECK(blocks_[block].pins > 0 || blocks_[block].eviction.listed);
      PSA_DCHECK(stripe.evictable() || !blocks_[block].eviction.listed);
    }
    PSA_DCHECK(present + stripe.loading == stripe.resident);
    PSA_DCHECK(stripe.stage == Stage::kUnused ||
               stripe.stage == Stage::kStored || present == width());
  }
  PSA_DCHECK(counted.absent_blocks == stats_.absent_blocks);
  for (size_t i = 0; i < stats_.layers.size(); ++i)
    PSA_DCHECK(counted.layers[i].absent == stats_.layers[i].absent);
  PSA_DCHECK(counted.evictable_blocks == stats_.evictable_blocks);
  const int64_t idle_fixed = stats_.idle_slots - counted.idle_slots;
  const int64_t held_fixed = stats_.fixed_slots - counted.fixed_slots;
  PSA_DCHECK(slots_.used() == resident + held_fixed + idle_fixed);
}

bool BlockPool::Reserve(int64_t count) {
  // A slot that is being loaded into cannot be evicted yet.
  short_of_room_ = count + read_slots() > pinnable() - stats_.loading_blocks;
  if (short_of_room_) return false;
  status_.Update(slots_.Reserve(std::min(count, slots_.free())));
  return status_.ok();
}

void BlockPool::Begin(kvstore::StripeId id, int band, Stage stage) {
  if (stripes_.size() <= id) {
    stripes_.resize(id + 1);
    blocks_.resize(stripes_.size() * width());
  }
  Stripe& stripe = stripes_[id];
  PSA_DCHECK(stripe.stage == Stage::kUnused);
  const bool resident =
      std::ranges::count(stripe_layout_.resident_bands, band) > 0;
  Update(stripe, [&] {
    stripe = {.stage = stage, .in_resident_band = resident, .band = band};
  });
  const int* layer = &stripe_layout_.layers[band * width()];
  for (const kvstore::BlockId block : BlocksOf(id)) {
    blocks_[block] = {
        .eviction = {.layer = static_cast<uint16_t>(*layer++),
                     .always_read = resident},
        .place = stage == Stage::kStored ? Place::kBehind : Place::kPool};
    NoteMove(block);
  }
  CountAllAbsent(id, 1, stats_);
}

void BlockPool::Create(kvstore::StripeId stripe, int band,
                       std::span<const kvstore::SlotId> filled) {
  Begin(stripe, band, Stage::kOpen);
  for (const kvstore::BlockId block : BlocksOf(stripe)) {
    const std::optional<kvstore::SlotId> slot =
        filled.empty() ? FindSlot(blocks_[block].eviction.layer)
                       : filled[block % width()];
    // NOLINTNEXTLINE(bugprone-unchecked-optional-access): it was reserved.
    AssignSlot(block, slot.value());
  }
}

void BlockPool::Finish(kvstore::StripeId stripe) {
  stripes_[stripe].stage = Stage::kFinished;
  unstored_[stripes_[stripe].finish_order = ++last_finish_order_] = stripe;
}

void BlockPool::Adopt(kvstore::StripeId stripe, int band) {
  Begin(stripe, band, Stage::kStored);
  tier_->Adopt(stripe, band);
}

void BlockPool::Drop(kvstore::StripeId id) {
  while (stripes_[id].stage == Stage::kStoring || stripes_[id].loading > 0)
    Poll(/*wait=*/true);
  CountAllAbsent(id, -1, stats_);
  Stripe& stripe = stripes_[id];
  for (const kvstore::BlockId block : BlocksOf(id)) {
    if (Has(block)) slots_.Give(UnassignSlot(block));
    blocks_[block] = {};
  }
  if (stripe.stage == Stage::kFinished) unstored_.erase(stripe.finish_order);
  if (stripe.stage == Stage::kStored) tier_->Drop(id);
  Update(stripe, [&] { stripe = {}; });
}

void BlockPool::SetIdle(kvstore::StripeId id, bool idle) {
  Stripe& stripe = stripes_[id];
  CountAllAbsent(id, -1, stats_);
  Update(stripe, [&] { stripe.idle = idle; });
  CountAllAbsent(id, 1, stats_);
  // A rank that rises is noticed when the block comes up for eviction.
  if (stripe.stage != Stage::kStored || (!idle && !stripe.fixed())) return;
  for (const kvstore::BlockId block : BlocksOf(id)) {
    evictor_->Unlist(block, blocks_[block].eviction);
    List(block);
  }
}

void BlockPool::Tag(kvstore::StripeId stripe, const kvstore::StripeName* name) {
  if (tags_.empty()) return;
  uint32_t head = stripes_[stripe].band * width();
  for (const kvstore::BlockId block : BlocksOf(stripe)) {
    ++head;
    if (!Has(block)) continue;
    kvstore::SlotTag& tag = tags_[blocks_[block].slot];
    SetHead(tag, 0);
    if (name == nullptr) continue;
    tag = {name->key, name->prompt, name->end_token};
    SetHead(tag, head);
  }
}

void BlockPool::AssignSlot(kvstore::BlockId id, kvstore::SlotId slot) {
  Block& block = blocks_[id];
  Stripe& stripe = StripeOf(id);
  block.slot = slot;
  policy().OnArrival(block.eviction.state);
  Update(stripe, [&] { ++stripe.resident; });
  ++stats_.layers[block.eviction.layer].resident;
}

kvstore::SlotId BlockPool::UnassignSlot(kvstore::BlockId id) {
  Block& block = blocks_[id];
  Stripe& stripe = StripeOf(id);
  evictor_->Unlist(id, block.eviction);
  if (!tags_.empty()) SetHead(tags_[block.slot], 0);
  block.place = Place::kBehind;
  Update(stripe, [&] { --stripe.resident; });
  --stats_.layers[block.eviction.layer].resident;
  return block.slot;
}

void BlockPool::List(kvstore::BlockId id) {
  Block& block = blocks_[id];
  if (block.eviction.listed || block.pins > 0 || !Has(id)) return;
  const Stripe& stripe = StripeOf(id);
  if (stripe.evictable()) evictor_->List(id, block.eviction, stripe.idle);
}

std::optional<kvstore::SlotId> BlockPool::Evict(std::optional<int> layer,
                                                bool only_idle) {
  while (const std::optional<kvstore::BlockId> id = evictor_->First(layer)) {
    Block& block = blocks_[*id];
    const bool idle = StripeOf(*id).idle;
    if (block.pins == 0 && !evictor_->IsStale(block.eviction, idle)) {
      if (only_idle && !idle) break;
      NoteMove(*id);
      CountAbsent(*id, 1, stats_);
      return UnassignSlot(*id);
    }
    evictor_->Unlist(*id, block.eviction);
    List(*id);
  }
  return std::nullopt;
}

std::optional<kvstore::SlotId> BlockPool::FindSlot(std::optional<int> layer) {
  if (layer &&
      evictor_->IsOverQuota(1.0 * stats_.layers[*layer].resident /
                            (slots_.capacity() - stats_.fixed_slots))) {
    if (const auto slot = Evict(layer)) return slot;
  }
  if (stats_.idle_slots > options_.max_idle_slots) {
    if (const auto slot = Evict(std::nullopt, /*only_idle=*/true)) return slot;
  }
  if (slots_.free() > 0 && status_.ok()) {
    status_ = slots_.Reserve(1);
    if (status_.ok()) return slots_.Take();
  }
  return Evict(std::nullopt);
}

void BlockPool::Pin(kvstore::BlockId id) {
  Block& block = blocks_[id];
  ++block.pins;
  if (block.place == Place::kPool) return;
  block.missed = true;
  if (block.place != Place::kBehind) return;
  block.place = Place::kQueued;
  queued_.push_back(id);
}

void BlockPool::Unpin(kvstore::BlockId id) {
  Block& block = blocks_[id];
  PSA_DCHECK(block.pins > 0);
  if (--block.pins > 0) return;
  block.missed = false;
  if (block.place == Place::kQueued) block.place = Place::kBehind;
  List(id);
}

const std::byte* BlockPool::Read(kvstore::BlockId id, bool scan) {
  Block& block = blocks_[id];
  const bool hit = !std::exchange(block.missed, false);
  PoolStats::Layer& layer = stats_.layers[block.eviction.layer];
  ++(hit ? layer.hits : layer.misses);
  if (scan) {
    policy().OnScan(block.eviction.state);
  } else {
    policy().OnRead(block.eviction.state, hit);
  }
  return Address(id);
}

void BlockPool::CountHits(kvstore::BlockId id, uint32_t count) {
  Evictor::Entry& entry = blocks_[id].eviction;
  stats_.layers[entry.layer].hits += count;
  if (!Has(id)) return;
  // The count may span hundreds of steps, and its order of magnitude is enough.
  for (; count > 0; count /= 2) policy().OnRead(entry.state, /*hit=*/true);
}

void BlockPool::StartLoads() {
  for (; !queued_.empty() && stats_.loading_blocks < options_.max_loads;
       queued_.pop_front()) {
    const kvstore::BlockId id = queued_.front();
    if (blocks_[id].place != Place::kQueued) continue;
    const std::optional<kvstore::SlotId> slot =
        FindSlot(blocks_[id].eviction.layer);
    if (!slot) return;
    AssignSlot(id, *slot);
    blocks_[id].place = Place::kLoading;
    Update(StripeOf(id), [&] { ++StripeOf(id).loading; });
    tier_->Load(id, Address(id));
  }
}

void BlockPool::StartWrites() {
  // Writes begin a little before room runs out, so that no step waits.
  if (!options_.write_through && !short_of_room_ && !WouldRunShort(0) &&
      stats_.idle_slots <=
          options_.max_idle_slots - options_.max_idle_slots / 16) {
    return;
  }
  for (; !unstored_.empty(); unstored_.erase(unstored_.begin())) {
    const kvstore::StripeId stripe = unstored_.begin()->second;
    addresses_.clear();
    for (const kvstore::BlockId block : BlocksOf(stripe))
      addresses_.push_back(Address(block));
    if (!tier_->Store(stripe, stripes_[stripe].band, addresses_)) return;
    stripes_[stripe].stage = Stage::kStoring;
  }
}

bool BlockPool::Poll(bool wait) {
  completions_.loads.clear();
  completions_.writes.clear();
  const auto start = std::chrono::steady_clock::now();
  const bool moving = tier_->Poll(wait, completions_);
  if (wait) stats_.stalled += std::chrono::steady_clock::now() - start;
  for (const auto [block, intact] : completions_.loads) {
    Stripe& stripe = StripeOf(block);
    blocks_[block].place = Place::kPool;
    CountAbsent(block, -1, stats_);
    Update(stripe, [&] {
      --stripe.loading;
      stripe.damaged = stripe.damaged || !intact;
    });
    NoteMove(block);
    ++stats_.blocks_loaded;
    List(block);
  }
  for (const auto [stripe, stored] : completions_.writes) {
    if (!stored) {
      Finish(stripe);
      continue;
    }
    Update(stripes_[stripe], [&] { stripes_[stripe].stage = Stage::kStored; });
    stats_.blocks_stored += width();
    for (const kvstore::BlockId block : BlocksOf(stripe)) List(block);
  }
  return moving;
}

bool BlockPool::Pump(bool wait) {
  if (tier_ == nullptr) return false;
  StartLoads();
  StartWrites();
  const bool moving = Poll(wait);
  // Finished transfers make room for new ones, which then overlap the
  // computation.
  if (!completions_.empty() && !queued_.empty()) {
    StartLoads();
    Poll(/*wait=*/false);
  }
  return moving;
}

}  // namespace psa::worker
