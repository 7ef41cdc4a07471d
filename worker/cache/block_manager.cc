#include "worker/cache/block_manager.h"

#include <algorithm>
#include <functional>
#include <numeric>
#include <tuple>

#include "absl/strings/str_cat.h"
#include "base/check.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "kvstore/format/prompt_tally.h"

namespace psa::worker {
namespace {

// Bounds the tables: a worker remembers this many blocks for each of its slots.
// The kvstore remembers the rest of what is on disk.
constexpr int64_t kBlocksPerSlot = 8;

}  // namespace

StripeRef::StripeRef(BlockManager& manager, kvstore::StripeId id)
    : manager_(&manager), id_(id) {
  manager.Hold(id);
}

StripeRef& StripeRef::operator=(StripeRef other) noexcept {
  std::swap(manager_, other.manager_);
  std::swap(id_, other.id_);
  return *this;
}

StripeRef::~StripeRef() {
  if (manager_ != nullptr) manager_->Release(id_);
}

absl::StatusOr<std::unique_ptr<BlockManager>> BlockManager::Open(
    kvstore::StoreLink& link, const CacheShape& shape,
    const CacheOptions& options) {
  std::unique_ptr<BlockManager> cache(new BlockManager(link));
  const auto name_of = std::bind_front(&BlockManager::NameOf, cache.get());
  PSA_ASSIGN_OR_RETURN(cache->tiers_,
                       TierStack::Open(link, shape, options, name_of));
  cache->summaries_ = std::make_unique<SummaryCache>(cache->pool());
  PSA_RETURN_IF_ERROR(cache->InheritPool(shape.stripe_layout.layers.size()));
  return cache;
}

BlockManager::~BlockManager() {
  if (tiers_ != nullptr) FlushWrites(std::chrono::hours(1)).IgnoreError();
}

// A stripe that was partly evicted is behind the pool as well, and is found
// there.
absl::Status BlockManager::InheritPool(int heads) {
  const std::span<kvstore::SlotTag> tags = tiers_->kept_tags();
  if (tags.empty()) return absl::OkStatus();
  SlotPool& slots = tiers_->slots();
  PSA_RETURN_IF_ERROR(slots.TakeFirst(tags.size()));
  std::vector<kvstore::SlotId> order(tags.size());
  std::iota(order.begin(), order.end(), 0);
  // The ends of prompts first, for those are the first to be forgotten.
  std::ranges::sort(order, {}, [&](kvstore::SlotId slot) {
    const kvstore::SlotTag& tag = tags[slot];
    return std::tuple(~tag.end_token, BytesOf(tag.key), tag.head);
  });
  const size_t width = pool().width();
  for (std::span<const kvstore::SlotId> rest = order; !rest.empty();) {
    kvstore::SlotTag& first = tags[rest[0]];
    bool whole = first.head % width == 1 % width && first.head >= 1 &&
                 first.head + width - 1 <= static_cast<size_t>(heads) &&
                 rest.size() >= width && !by_key_.contains(first.key);
    for (size_t i = 1; whole && i < width; ++i) {
      whole = tags[rest[i]].key == first.key &&
              tags[rest[i]].head == first.head + i;
    }
    if (whole) {
      const StripeRef stripe(*this, NewId());
      pool().Create(stripe.id(), (first.head - 1) / width, rest.first(width));
      pool().Finish(stripe.id());
      Name(stripe.id(), {first.key, first.prompt, first.end_token});
    } else {
      first.head = 0;
      slots.Give(rest[0]);
    }
    rest = rest.subspan(whole ? width : 1);
  }
  return ReturnSpareSlots();
}

kvstore::StripeId BlockManager::NewId() {
  while (!idle_.empty() && std::ssize(idle_) * pool().width() >
                               kBlocksPerSlot * tiers_->slot_count()) {
    Unname(idle_.begin()->second);
  }
  if (unused_ids_.empty()) {
    entries_.emplace_back();
    return entries_.size() - 1;
  }
  const kvstore::StripeId id = unused_ids_.back();
  unused_ids_.pop_back();
  return id;
}

void BlockManager::Name(kvstore::StripeId stripe,
                        const kvstore::StripeName& name) {
  if (const auto twin = by_key_.find(name.key); twin != by_key_.end())
    Unname(twin->second);
  by_key_[name.key] = stripe;
  entries_[stripe].name = name;
}

void BlockManager::Unname(kvstore::StripeId stripe) {
  Entry& entry = entries_[stripe];
  if (!entry.name) return;
  by_key_.erase(entry.name->key);
  summaries_->Forget(entry.name->key);
  if (entry.refcount == 0) {
    // With its name, so that a write under way is still sealed under that.
    Drop(stripe);
  } else {
    entry.name.reset();
    pool().Tag(stripe, nullptr);
  }
}

void BlockManager::Hold(kvstore::StripeId stripe) {
  Entry& entry = entries_[stripe];
  if (entry.refcount++ > 0) return;
  ++held_stripes_;
  if (entry.lru_key == 0) return;
  idle_.erase(std::exchange(entry.lru_key, 0));
  pool().SetIdle(stripe, false);
}

void BlockManager::Release(kvstore::StripeId stripe) {
  Entry& entry = entries_[stripe];
  if (--entry.refcount > 0) return;
  --held_stripes_;
  if (!entry.name) {
    Drop(stripe);
    return;
  }
  idle_[entry.lru_key = ++last_lru_key_] = stripe;
  pool().SetIdle(stripe, true);
}

void BlockManager::Drop(kvstore::StripeId stripe) {
  pool().Drop(stripe);
  idle_.erase(entries_[stripe].lru_key);
  entries_[stripe] = {};
  unused_ids_.push_back(stripe);
}

bool BlockManager::FreeRecord() {
  const auto oldest = std::ranges::find_if(idle_, [this](const auto& idle) {
    return tiers_->disk()->Holds(idle.second);
  });
  if (oldest == idle_.end()) return false;
  Unname(oldest->second);
  return true;
}

void BlockManager::CheckInvariants() const {
  for (const auto& [key, stripe] : by_key_)
    PSA_DCHECK(NameOf(stripe) != nullptr && NameOf(stripe)->key == key);
  for (const auto& [lru_key, stripe] : idle_)
    PSA_DCHECK(entries_[stripe].refcount == 0 && entries_[stripe].name);
  PSA_DCHECK(held_stripes_ + idle_.size() + unused_ids_.size() ==
             entries_.size());
  pool().CheckInvariants();
}

absl::Status BlockManager::ReportToDisk() {
  return tiers_->disk() != nullptr ? tiers_->disk()->Report()
                                   : absl::OkStatus();
}

void BlockManager::LimitIdle(int64_t slots) {
  const DiskTier* disk = tiers_->disk();
  // The pool then evicts them by itself, and they can still be found.
  if (disk != nullptr && !disk->full() && disk->trouble().empty()) return;
  for (; slots > 0 && !idle_.empty() &&
         pool().stats().idle_slots > pool().options().max_idle_slots;
       slots -= pool().width()) {
    Unname(idle_.begin()->second);
  }
}

absl::Status BlockManager::MakeRoom(int64_t slots) {
  LimitIdle(slots);
  if (pool().Reserve(slots)) return absl::OkStatus();
  // A disk that was full may have room again.
  PSA_RETURN_IF_ERROR(ReportToDisk());
  while (!pool().Reserve(slots)) {
    PSA_RETURN_IF_ERROR(pool().status());
    if (pool().Pump(/*wait=*/true) || summaries_->EvictOne()) continue;
    if (idle_.empty()) return Shortage(slots);
    Unname(idle_.begin()->second);
  }
  return absl::OkStatus();
}

absl::Status BlockManager::Shortage(int64_t slots) const {
  const DiskTier* disk = tiers_->disk();
  const int64_t slot_bytes = pool().slots().slot_bytes();
  const int64_t available =
      std::max<int64_t>(0, pool().pinnable() - pool().read_slots());
  std::string cause = "there is no disk tier";
  if (disk != nullptr) {
    cause = !disk->trouble().empty() ? disk->trouble()
            : disk->full() ? "the disk tier is full; see --cache-size"
                           : "the rest cannot leave it; see --pool-size";
  }
  return absl::ResourceExhaustedError(absl::StrCat(
      "the KV pool is full: ", FormatBytes(slots * slot_bytes), " are needed, ",
      FormatBytes(available * slot_bytes), " can be had, and ", cause));
}

StripeRef BlockManager::NewStripe(int band) {
  const kvstore::StripeId stripe = NewId();
  pool().Create(stripe, band);
  return {*this, stripe};
}

void BlockManager::Finish(const StripeRef& stripe,
                          const std::optional<kvstore::StripeName>& name) {
  pool().Finish(stripe.id());
  if (!name) return;
  Name(stripe.id(), *name);
  pool().Tag(stripe.id(), &*name);
}

void BlockManager::FinishProvisionally(const StripeRef& stripe,
                                       const kvstore::StripeName& name) {
  // A twin may be on disk already, and is as good.
  if (by_key_.contains(name.key)) return;
  Name(stripe.id(), name);
  entries_[stripe.id()].provisional = true;
}

void BlockManager::Confirm(const PrefixHash& key) {
  const auto found = by_key_.find(key);
  if (found == by_key_.end() ||
      !std::exchange(entries_[found->second].provisional, false))
    return;
  pool().Finish(found->second);
  pool().Tag(found->second, NameOf(found->second));
}

void BlockManager::Withdraw(const PrefixHash& key) {
  const auto found = by_key_.find(key);
  if (found != by_key_.end() && entries_[found->second].provisional)
    Unname(found->second);
}

absl::StatusOr<std::vector<bool>> BlockManager::Probe(
    std::span<const PrefixHash> keys) {
  std::vector<PrefixHash> missing;
  for (const PrefixHash& key : keys) {
    if (!by_key_.contains(key)) missing.push_back(key);
  }
  std::vector<bool> on_disk(missing.size());
  if (tiers_->disk() != nullptr) {
    PSA_ASSIGN_OR_RETURN(on_disk, tiers_->disk()->Probe(missing));
  }
  std::vector<bool> cached;
  auto next = on_disk.begin();
  for (const PrefixHash& key : keys)
    cached.push_back(by_key_.contains(key) || *next++);
  return cached;
}

absl::StatusOr<std::vector<StripeRef>> BlockManager::Acquire(
    std::span<const PrefixHash> keys, int band) {
  // Held at once, since taking on the others may forget idle stripes.
  std::vector<StripeRef> held;
  std::vector<PrefixHash> missing;
  for (const PrefixHash& key : keys) {
    if (const auto found = by_key_.find(key); found != by_key_.end()) {
      held.push_back({*this, found->second});
    } else {
      missing.push_back(key);
    }
  }
  if (DiskTier* disk = tiers_->disk()) {
    PSA_ASSIGN_OR_RETURN(const auto records, disk->Acquire(missing));
    for (size_t i = 0; i < records.size(); ++i) {
      const kvstore::StripeId stripe = NewId();
      disk->Bind(stripe, records[i]);
      pool().Adopt(stripe, band);
      held.push_back({*this, stripe});
      Name(stripe, {missing[i], records[i].prompt(), records[i].end_token()});
    }
  }
  std::vector<StripeRef> stripes;
  for (const PrefixHash& key : keys) {
    const auto found = by_key_.find(key);
    if (found == by_key_.end()) break;
    stripes.push_back({*this, found->second});
  }
  return stripes;
}

absl::Status BlockManager::LoadResident(std::span<const StripeRef> stripes) {
  std::vector<kvstore::BlockId> absent;
  for (const StripeRef& stripe : stripes) {
    for (int i = 0; i < pool().width(); ++i) {
      const kvstore::BlockId block = stripe.id() * pool().width() + i;
      if (!pool().Has(block)) absent.push_back(block);
    }
  }
  PSA_RETURN_IF_ERROR(MakeRoom(std::ssize(absent)));
  for (const kvstore::BlockId block : absent) pool().Pin(block);
  for (const kvstore::BlockId block : absent) {
    while (!pool().Has(block) && pool().status().ok()) {
      if (!pool().Pump(/*wait=*/true))
        pool().Fail(
            absl::InternalError("no slot is left to load a sketch into"));
    }
    pool().Unpin(block);
  }
  return pool().status();
}

const kvstore::StripeName* BlockManager::NameOf(
    kvstore::StripeId stripe) const {
  const std::optional<kvstore::StripeName>& name = entries_[stripe].name;
  return name ? &*name : nullptr;
}

void BlockManager::Touch(const PrefixHash& key) {
  const auto found = by_key_.find(key);
  if (found == by_key_.end()) return;
  Hold(found->second);
  Release(found->second);
}

absl::Status BlockManager::EndStep(bool decoded) {
  if (decoded) tiers_->EndDecodeStep();
  summaries_->Trim();
  pool().Pump(/*wait=*/false);
  // A lasting cache keeps the newest prompts, and this worker may be holding on
  // to the records of the oldest.
  const DiskTier* disk = tiers_->disk();
  while (disk != nullptr &&
         (disk->over_quota() || (tiers_->persistent() && disk->full())) &&
         FreeRecord()) {
    pool().Pump(/*wait=*/false);
  }
  int damaged = 0;
  for (kvstore::StripeId stripe = 0;
       pool().stats().damaged_stripes > 0 && stripe < entries_.size();
       ++stripe) {
    if (!entries_[stripe].name || !pool().damaged(stripe)) continue;
    Unname(stripe);
    ++damaged;
  }
  if (damaged > 0) {
    Log(LogLevel::kWarning,
        absl::StrCat(damaged,
                     " records of the disk cache are damaged, and will "
                     "be computed again"));
  }
  PSA_RETURN_IF_ERROR(pool().status());
  if (checks_enabled) CheckInvariants();
  return ReportToDisk();
}

absl::Status BlockManager::FlushWrites(std::chrono::seconds timeout) {
  const auto deadline = std::chrono::steady_clock::now() + timeout;
  while (tiers_->persistent() && std::chrono::steady_clock::now() < deadline &&
         (pool().Pump(/*wait=*/true) ||
          (tiers_->disk()->full() && FreeRecord()))) {
  }
  return EndStep(/*decoded=*/false);
}

absl::Status BlockManager::ReturnSpareSlots() {
  return tiers_->slots().ReturnSpare(pool().stats().idle_slots);
}

v1::CacheReport BlockManager::Administer(const v1::CacheCommand& command) {
  const int64_t slot_bytes = pool().slots().slot_bytes();
  int64_t evicted_slots = 0;
  for (kvstore::StripeId stripe = 0;
       command.has_evict() && stripe < entries_.size(); ++stripe) {
    const std::optional<kvstore::StripeName>& name = entries_[stripe].name;
    if (!name || !kvstore::Covers(command.evict(), name->prompt)) continue;
    evicted_slots += pool().resident_blocks(stripe);
    Unname(stripe);
  }

  v1::CacheReport report;
  if (tiers_->disk() != nullptr && !command.has_layers()) {
    v1::AdministerRequest request;
    *request.mutable_command() = command;
    const absl::Status reported = ReportToDisk();
    const auto response = reported.ok() ? link_.Administer(request) : reported;
    if (response.ok()) report = response->report();
    if (!response.ok())
      report.set_error(std::string(response.status().message()));
  }
  report.set_evicted_pool_bytes(evicted_slots * slot_bytes);

  // What is damaged on disk must not be counted on here.
  if (report.damaged_bytes() > 0) {
    while (FreeRecord()) {
    }
  }
  if (command.has_list()) {
    kvstore::PromptTally tally(report);
    for (kvstore::StripeId stripe = 0; stripe < entries_.size(); ++stripe) {
      const std::optional<kvstore::StripeName>& name = entries_[stripe].name;
      if (!name) continue;
      v1::CachedPrompt& prompt = tally.Add(*name);
      prompt.set_pool_bytes(prompt.pool_bytes() +
                            pool().resident_blocks(stripe) * slot_bytes);
    }
    tally.WriteTo(report);
  }
  for (int i = 0; command.has_layers() && i < std::ssize(pool().stats().layers);
       ++i) {
    const PoolStats::Layer& layer = pool().stats().layers[i];
    v1::LayerStats& stats = *report.add_layers();
    stats.set_layer(i);
    stats.set_resident_bytes(layer.resident * slot_bytes);
    stats.set_hits(layer.hits);
    stats.set_misses(layer.misses);
  }
  return report;
}

void BlockManager::WriteStats(v1::CacheStats& stats) const {
  tiers_->WriteStats(stats);
  stats.set_held_bytes(held_stripes_ * pool().width() *
                       pool().slots().slot_bytes());
}

}  // namespace psa::worker
