#include "kvstore/format/slot_ranges.h"

#include "absl/strings/str_cat.h"

namespace psa::kvstore {

SlotRanges ToRanges(std::span<const SlotId> slots) {
  SlotRanges ranges;
  v1::SlotRange* range = nullptr;
  for (const SlotId slot : slots) {
    if (range == nullptr || slot != range->first() + range->count()) {
      range = ranges.Add();
      range->set_first(slot);
    }
    range->set_count(range->count() + 1);
  }
  return ranges;
}

absl::StatusOr<std::vector<SlotId>> FromRanges(const SlotRanges& ranges,
                                               int64_t most) {
  std::vector<SlotId> slots;
  for (const v1::SlotRange& range : ranges) {
    if (range.count() > most - std::ssize(slots)) {
      return absl::InvalidArgumentError(
          absl::StrCat("more than the ", most, " slots granted are named"));
    }
    for (uint32_t i = 0; i < range.count(); ++i)
      slots.push_back(range.first() + i);
  }
  return slots;
}

}  // namespace psa::kvstore
