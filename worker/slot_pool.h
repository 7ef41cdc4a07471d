#ifndef PSA_WORKER_SLOT_POOL_H_
#define PSA_WORKER_SLOT_POOL_H_

#include <cstddef>
#include <cstdint>
#include <memory>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "kvstore/slot_source.h"

namespace psa {

class SlotPool;

// A share in one slot of a pool. The slot is free again when the last copy
// goes.
class Slot {
 public:
  Slot(const Slot& other);
  Slot(Slot&& other) noexcept
      : pool_(std::exchange(other.pool_, nullptr)), id_(other.id_) {}
  Slot& operator=(Slot other) noexcept;
  ~Slot();

  // Device memory.
  std::byte* data() const;

 private:
  friend class SlotPool;
  Slot(SlotPool* pool, SlotId id) : pool_(pool), id_(id) {}

  SlotPool* pool_;
  SlotId id_;
};

// A worker's side of the KV pool. It takes slots from the source in bulk and
// hands them out singly, so that no call to the source lies on a block's path.
// It must outlive its slots. Not thread-safe.
class SlotPool {
 public:
  static absl::StatusOr<std::unique_ptr<SlotPool>> Open(SlotSource& source,
                                                        int64_t slot_bytes);

  // Makes sure that the next `count` calls of Take have a slot.
  absl::Status Reserve(int64_t count);
  Slot Take();

  // Gives the source all slots that are not in use.
  absl::Status ReturnSpare();

  int64_t slot_bytes() const { return slot_bytes_; }
  int64_t capacity() const { return memory_.slots; }
  int64_t used() const { return granted_ - std::ssize(spare_); }

 private:
  friend class Slot;
  SlotPool(SlotSource& source, PoolMemory memory, int64_t slot_bytes)
      : source_(source), memory_(memory), slot_bytes_(slot_bytes) {}

  SlotSource& source_;
  PoolMemory memory_;
  int64_t slot_bytes_;
  int64_t granted_ = 0;
  // Taken from the back.
  std::vector<SlotId> spare_;
  // By slot, as far as any was granted.
  std::vector<int32_t> shares_;
};

inline std::byte* Slot::data() const {
  return pool_->memory_.base + id_ * pool_->slot_bytes_;
}

}  // namespace psa

#endif  // PSA_WORKER_SLOT_POOL_H_
