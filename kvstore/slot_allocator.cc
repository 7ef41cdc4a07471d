#include "kvstore/slot_allocator.h"

#include <algorithm>
#include <limits>

#include "absl/strings/str_cat.h"
#include "base/system.h"

namespace psa {

int64_t ChoosePoolBytes(int64_t requested) {
  return requested > 0 ? requested : AvailableMemoryBytes() / 4 * 3;
}

absl::StatusOr<SlotAllocator> SlotAllocator::Create(int64_t pool_bytes,
                                                    int64_t slot_bytes) {
  if (slot_bytes <= 0 || slot_bytes % 64 != 0) {
    return absl::InvalidArgumentError(absl::StrCat(
        "a slot's size must be a multiple of 64 bytes, not ", slot_bytes));
  }
  if (pool_bytes < slot_bytes) {
    return absl::InvalidArgumentError(absl::StrCat(
        "a pool of ", pool_bytes, " bytes is smaller than one slot of ",
        slot_bytes, "; give --pool-size a unit, as in 2GiB"));
  }
  return SlotAllocator(std::min<int64_t>(pool_bytes / slot_bytes,
                                         std::numeric_limits<int32_t>::max()));
}

absl::StatusOr<std::vector<SlotId>> SlotAllocator::Grant(int64_t count) {
  if (count > slots() - granted_) {
    return absl::ResourceExhaustedError(
        absl::StrCat("the KV pool is full: ", count, " slots are needed and ",
                     slots() - granted_, " are free"));
  }
  std::vector<SlotId> granted;
  for (; std::ssize(granted) < count; ++search_from_) {
    if (is_granted_[search_from_]) continue;
    is_granted_[search_from_] = true;
    granted.push_back(search_from_);
  }
  granted_ += count;
  return granted;
}

absl::Status SlotAllocator::Release(std::span<const SlotId> slots) {
  for (size_t i = 0; i < slots.size(); ++i) {
    if (slots[i] >= is_granted_.size() || !is_granted_[slots[i]]) {
      for (const SlotId undone : slots.first(i)) is_granted_[undone] = true;
      return absl::InvalidArgumentError(
          absl::StrCat("slot ", slots[i], " is not granted"));
    }
    is_granted_[slots[i]] = false;
    search_from_ = std::min(search_from_, slots[i]);
  }
  granted_ -= std::ssize(slots);
  return absl::OkStatus();
}

}  // namespace psa
