#include "worker/cache/tiers/host_tier.h"

namespace psa::worker {

HostTier::~HostTier() {
  Completions ignored;
  for (Lane* lane : {&loads_, &writes_}) {
    while (!lane->batches.empty()) Collect(*lane, /*wait=*/true, ignored);
  }
}

bool HostTier::Store(kvstore::StripeId stripe, int band,
                     std::span<const std::byte* const> blocks) {
  pinned_.GrowIfShort();
  // The stripe can wait for more RAM, rather than push others out to disk.
  if (pinned_.growing() &&
      host_.WouldRunShort(host_.width() + host_.read_slots()))
    return false;
  const bool pins_blocks = !pending_.empty() || !loads_.batches.empty();
  if (failed_ || pins_blocks || !host_.Reserve(host_.width())) return false;
  host_.Create(stripe, band);
  kvstore::BlockId block = stripe * host_.width();
  for (const std::byte* from : blocks)
    writes_.copies.push_back({from, host_.Address(block++)});
  writes_.ids.push_back(stripe);
  return true;
}

void HostTier::Load(kvstore::BlockId block, std::byte* to) {
  host_.Pin(block);
  pending_.push_back({block, to});
}

void HostTier::StartGather() {
  std::erase_if(pending_, [this](const PendingLoad& load) {
    if (!host_.Has(load.block)) return false;
    loads_.copies.push_back({host_.Read(load.block, /*scan=*/false), load.to});
    loads_.ids.push_back(load.block);
    return true;
  });
  Start(loads_);
}

void HostTier::Start(Lane& lane) {
  if (lane.ids.empty()) return;
  mover_.Start(lane.direction, lane.copies,
               static_cast<int>(host_.slots().slot_bytes()));
  lane.copies.clear();
  lane.batches.push_back(std::exchange(lane.ids, {}));
}

void HostTier::Collect(Lane& lane, bool wait, Completions& completions) {
  if (lane.batches.empty()) return;
  const absl::StatusOr<int64_t> finished =
      mover_.Finished(lane.direction, wait);
  failed_ = failed_ || !finished.ok();
  for (; !lane.batches.empty() && (failed_ || lane.finished < *finished);
       lane.batches.pop_front(), ++lane.finished) {
    for (const uint32_t id : lane.batches.front()) {
      if (&lane == &loads_) {
        host_.Unpin(id);
        completions.loads.push_back(
            {id, !failed_ && !host_.damaged(id / host_.width())});
        continue;
      }
      if (failed_) {
        host_.Drop(id);
      } else {
        host_.Finish(id);
      }
      completions.writes.push_back({id, !failed_});
    }
  }
}

bool HostTier::Poll(bool wait, Completions& completions) {
  if (!wait) pinned_.GrowIfShort();
  const bool disk_moves = host_.Pump(/*wait=*/false);
  StartGather();
  Start(writes_);
  const bool gathers = !loads_.batches.empty();
  const bool scatters = !writes_.batches.empty();
  Collect(loads_, wait, completions);
  Collect(writes_, wait && !gathers, completions);
  if (gathers || scatters) return true;
  if (!wait) return disk_moves;
  // The caller may be waiting for the room that the next chunk brings.
  if (pinned_.growing() && !disk_moves) {
    pinned_.AwaitGrowth();
    return true;
  }
  return host_.Pump(/*wait=*/true) || disk_moves;
}

}  // namespace psa::worker
