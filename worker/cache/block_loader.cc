#include "worker/cache/block_loader.h"

#include <algorithm>

namespace psa::worker {
namespace {

// Bounds the blocks that are pinned, and so what loading ahead can displace.
constexpr int64_t kMostBytesAhead = 32 << 20;
// A scan's kernel has some work to do for each round, however short.
constexpr int kLongRound = 32;

static_assert(BlockPool::kReadSlots >= BlockLoader::kGranule);

}  // namespace

void BlockLoader::Start(int readers, bool scan) {
  scan_ = scan;
  moving_ = pool_.stats().absent_blocks > 0;
  readers_.resize(readers);
  for (Reader& reader : readers_) reader.taken = 0;
  budget_ = free_pins_ =
      std::max<int64_t>(BlockPool::kReadSlots,
                        std::min(pool_.pinnable() / 4,
                                 kMostBytesAhead / pool_.slots().slot_bytes()));
}

void BlockLoader::Unpin(Reader& reader, int count) {
  for (int i = 0; i < count; ++i) pool_.Unpin(reader.pinned[reader.first++]);
  free_pins_ += count;
  if (reader.ahead() > 0) return;
  reader.pinned.clear();
  reader.first = 0;
}

// Round robin, so that the readers' loads arrive side by side. Each gets a
// whole granule or nothing, so the first can always go on.
void BlockLoader::PinAhead(std::span<const Demand> demands) {
  const int64_t active = std::ranges::count_if(
      demands, [](const Demand& demand) { return demand.wanted > 0; });
  const int64_t window = std::clamp<int64_t>(budget_ / active, kGranule,
                                             pool_.options().max_blocks_ahead);
  for (size_t i = 0; i < demands.size(); ++i) {
    const Demand& demand = demands[i];
    const int64_t end = std::min(std::ssize(demand.likely), window);
    for (int64_t at = readers_[i].ahead(); at < end; ++at)
      pool_.Prefetch(demand.blocks[demand.likely[at]]);
  }
  for (bool more = true; more;) {
    more = false;
    for (size_t i = 0; i < demands.size(); ++i) {
      const Demand& demand = demands[i];
      Reader& reader = readers_[i];
      const int begin = reader.ahead();
      const int end =
          std::min<int>(demand.likely.size(),
                        begin + kGranule - (demand.offset + begin) % kGranule);
      if (end <= begin || end > window || end - begin > free_pins_) continue;
      for (const int32_t index : demand.likely.first(end).subspan(begin))
        pool_.Pin(reader.pinned.emplace_back(demand.blocks[index]));
      free_pins_ -= end - begin;
      more = true;
    }
  }
}

bool BlockLoader::Choose(std::span<const Demand> demands) {
  bool any = false;
  for (size_t i = 0; i < demands.size(); ++i) {
    const Demand& demand = demands[i];
    Reader& reader = readers_[i];
    const int most = std::min(demand.wanted, reader.ahead());
    int ready = 0;
    while (ready < most && pool_.Has(reader.pinned[reader.first + ready]))
      ++ready;
    if (scan_ && ready < std::min(most, kLongRound)) ready = 0;
    if (ready < demand.wanted)
      ready = std::max(0, ready - (demand.offset + ready) % kGranule);
    reader.taken = ready;
    any = any || ready > 0;
  }
  return any;
}

BlockLoader::Round BlockLoader::Take(std::span<const Demand> demands) {
  bool done = true;
  for (size_t i = 0; i < demands.size(); ++i) {
    Reader& reader = readers_[i];
    const int wanted = demands[i].wanted;
    if (moving_) Unpin(reader, wanted > 0 ? reader.taken : reader.ahead());
    reader.taken = moving_ ? 0 : wanted;
    done = done && wanted == 0;
  }
  if (done) return {};
  if (moving_) {
    PinAhead(demands);
    while (!Choose(demands)) {
      if (pool_.Pump(/*wait=*/true)) continue;
      for (Reader& reader : readers_) {
        Unpin(reader, reader.ahead());
        reader.taken = 0;
      }
      pool_.Fail(absl::InternalError("no slot is left to load a block into"));
      return {};
    }
  }

  taken_.clear();
  for (size_t i = 0; i < demands.size(); ++i) {
    for (const int32_t index : demands[i].likely.first(readers_[i].taken))
      pool_.Prefetch(taken_.emplace_back(demands[i].blocks[index]));
  }
  addresses_.clear();
  for (const kvstore::BlockId block : taken_)
    addresses_.push_back(pool_.Address(block));
  round_.clear();
  const std::byte* const* next = addresses_.data();
  for (const Reader& reader : readers_) {
    round_.emplace_back(next, reader.taken);
    next += reader.taken;
  }
  return round_;
}

void BlockLoader::Settle() {
  for (const kvstore::BlockId block : taken_) pool_.Read(block, scan_);
  if (moving_) pool_.Pump(/*wait=*/false);
}

}  // namespace psa::worker
