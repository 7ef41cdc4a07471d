#include "worker/cache/tiers/pinned_slots.h"

#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <numeric>

#include "absl/strings/str_cat.h"
#include "base/divide_up.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"

namespace psa::worker {

absl::StatusOr<std::unique_ptr<PinnedSlots>> PinnedSlots::Create(
    const SlotPool::Memory& memory, int64_t fewest,
    kernels::BlockMover& mover) {
  if (memory.slots < fewest)
    return absl::InvalidArgumentError(
        "--host-cache-size is too small for the blocks of 32 tokens");
  constexpr int64_t kChunkBytes = 64 << 20;
  // A chunk is whole slots and whole pages.
  const int64_t granule =
      std::lcm(memory.slot_bytes, sysconf(_SC_PAGESIZE)) / memory.slot_bytes;
  for (int64_t wanted =
           std::min(kChunkBytes / memory.slot_bytes, memory.slots / 4);
       ; wanted /= 2) {
    const int64_t chunk = DivideUp(std::max(wanted, fewest), granule) * granule;
    std::unique_ptr<PinnedSlots> pinned(new PinnedSlots(memory, chunk, mover));
    absl::Status status;
    while (status.ok() && pinned->slots_.capacity() < fewest)
      status = pinned->Add(mover.Pin(pinned->NextChunk()));
    if (status.ok()) return pinned;
    if (wanted <= fewest) return status;
  }
}

std::span<std::byte> PinnedSlots::NextChunk() const {
  const int64_t count = std::min(chunk_, most_ - pinned_);
  return {slots_.data(pinned_),
          static_cast<size_t>(count * slots_.slot_bytes())};
}

absl::Status PinnedSlots::Add(Pin pin) {
  PSA_ASSIGN_OR_RETURN(std::shared_ptr<void> held, std::move(pin));
  pins_.push_back(std::move(held));
  const int64_t before =
      std::exchange(pinned_, std::min(pinned_ + chunk_, most_));
  slots_.Extend((pinned_ == most_ ? pinned_ : before) - slots_.capacity());
  return absl::OkStatus();
}

void PinnedSlots::GrowIfShort() {
  if (growing() &&
      next_.wait_for(std::chrono::seconds(0)) == std::future_status::ready)
    AwaitGrowth();
  // With less to spare, the pool would begin to write to disk.
  if (growing() || slots_.capacity() >= most_ ||
      slots_.free() >= std::max(chunk_, slots_.capacity() / 12))
    return;
  next_ = std::async(
      std::launch::async,
      [&mover = mover_, chunk = NextChunk()] { return mover.Pin(chunk); });
}

void PinnedSlots::AwaitGrowth() {
  const absl::Status status = Add(next_.get());
  if (status.ok()) return;
  pins_.pop_back();
  most_ = slots_.capacity();
  Log(LogLevel::kWarning,
      absl::StrCat(status.message(), "; the RAM behind the GPU stays at ",
                   FormatBytes(most_ * slots_.slot_bytes())));
}

}  // namespace psa::worker
