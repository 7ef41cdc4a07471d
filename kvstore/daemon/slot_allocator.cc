#include "kvstore/daemon/slot_allocator.h"

#include <algorithm>

#include "absl/strings/str_cat.h"

namespace psa::kvstore {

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

}  // namespace psa::kvstore
