#ifndef PSA_WORKER_CACHE_SLOT_POOL_H_
#define PSA_WORKER_CACHE_SLOT_POOL_H_

#include <cstddef>
#include <cstdint>
#include <functional>
#include <vector>

#include "absl/status/statusor.h"
#include "kvstore/client/store_link.h"
#include "kvstore/format/stripe.h"

namespace psa::worker {

// The free list of a pool of equal slots. It takes slots from the kvstore in
// bulk, so that few blocks cost a call to it. Not thread-safe.
class SlotPool {
 public:
  struct Memory {
    // The memory may be a device's.
    std::byte* base = nullptr;
    int64_t slots = 0;
    int64_t slot_bytes = 0;
    // Told how many bytes from `base` on are about to be used.
    std::function<void(int64_t)> will_use;
  };

  // Without a link, all the slots are this object's from the start.
  SlotPool(Memory memory, kvstore::StoreLink* link);

  // Makes sure that the next `count` calls of Take have a slot. At most free().
  absl::Status Reserve(int64_t count);
  kvstore::SlotId Take();
  void Give(kvstore::SlotId slot) { spare_.push_back(slot); }

  // Adds the next slots of the memory. Only without a link.
  void Extend(int64_t count);

  // Takes the first `count` slots at once. Only before any other call.
  absl::Status TakeFirst(int64_t count);

  // Gives the kvstore the slots that are not in use, and tells it how many of
  // the others are only cache.
  absl::Status ReturnSpare(int64_t cached);

  std::byte* data(kvstore::SlotId slot) const {
    return memory_.base + slot * memory_.slot_bytes;
  }
  int64_t slot_bytes() const { return memory_.slot_bytes; }
  int64_t capacity() const { return memory_.slots; }
  int64_t used() const { return granted_ - std::ssize(spare_); }
  int64_t free() const { return capacity() - used(); }

 private:
  absl::StatusOr<std::vector<kvstore::SlotId>> Grant(int64_t count);

  Memory memory_;
  kvstore::StoreLink* link_;
  int64_t granted_ = 0;
  // Granted slots that hold nothing. They are taken from the back.
  std::vector<kvstore::SlotId> spare_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_SLOT_POOL_H_
