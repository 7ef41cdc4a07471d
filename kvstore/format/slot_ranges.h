// Slots as they travel: mostly neighbours, so as ranges.

#ifndef PSA_KVSTORE_FORMAT_SLOT_RANGES_H_
#define PSA_KVSTORE_FORMAT_SLOT_RANGES_H_

#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "kvstore/format/stripe.h"
#include "psa/v1/kvstore.pb.h"

namespace psa::kvstore {

using SlotRanges = google::protobuf::RepeatedPtrField<v1::SlotRange>;

SlotRanges ToRanges(std::span<const SlotId> slots);

// Fails if the ranges hold more than `most` slots.
absl::StatusOr<std::vector<SlotId>> FromRanges(const SlotRanges& ranges,
                                               int64_t most);

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_FORMAT_SLOT_RANGES_H_
