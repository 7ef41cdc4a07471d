#ifndef PSA_WORKER_CACHE_TIERS_PINNED_SLOTS_H_
#define PSA_WORKER_CACHE_TIERS_PINNED_SLOTS_H_

#include <cstdint>
#include <future>
#include <memory>
#include <vector>

#include "absl/status/statusor.h"
#include "kernels/gpu/block_mover.h"
#include "worker/cache/slot_pool.h"

namespace psa::worker {

// The slots in RAM behind a GPU, which are pinned a chunk at a time as they
// come into use. Pinning takes the RAM at once, and may be refused: WSL2 allows
// little, and no driver allows 512 GiB in one call. It also takes time, and so
// has a thread of its own.
class PinnedSlots {
 public:
  // Fails unless `fewest` slots can be had. `mover` must outlive the result.
  static absl::StatusOr<std::unique_ptr<PinnedSlots>> Create(
      const SlotPool::Memory& memory, int64_t fewest,
      kernels::BlockMover& mover);

  // Takes in a chunk that has been pinned, and begins another if few slots are
  // free. After a refusal it goes on with what it has.
  void GrowIfShort();
  bool growing() const { return next_.valid(); }
  // Waits for the chunk that is being pinned.
  void AwaitGrowth();

  SlotPool& slots() { return slots_; }
  // The most slots that there can be.
  int64_t most() const { return most_; }

 private:
  PinnedSlots(const SlotPool::Memory& memory, int64_t chunk,
              kernels::BlockMover& mover)
      : mover_(mover),
        chunk_(chunk),
        most_(memory.slots),
        slots_({memory.base, 0, memory.slot_bytes}, nullptr) {}

  using Pin = absl::StatusOr<std::shared_ptr<void>>;

  std::span<std::byte> NextChunk() const;
  // Puts the next chunk to use, unless its pin has failed.
  absl::Status Add(Pin pin);

  kernels::BlockMover& mover_;
  // How many slots are pinned at a time.
  const int64_t chunk_;
  int64_t most_;
  int64_t pinned_ = 0;
  // The last is kept out of use, and given up at a refusal, so that the back
  // end can still pin what it needs.
  std::vector<std::shared_ptr<void>> pins_;
  SlotPool slots_;
  std::future<Pin> next_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_TIERS_PINNED_SLOTS_H_
