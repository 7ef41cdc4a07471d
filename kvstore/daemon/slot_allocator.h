#ifndef PSA_KVSTORE_DAEMON_SLOT_ALLOCATOR_H_
#define PSA_KVSTORE_DAEMON_SLOT_ALLOCATOR_H_

#include <cstdint>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "kvstore/format/stripe.h"

namespace psa::kvstore {

// Tracks which slots of a pool are granted. It grants the lowest free ones, so
// that memory is touched only as far as it was ever needed at once.
class SlotAllocator {
 public:
  explicit SlotAllocator(int64_t slots) : is_granted_(slots) {}

  // Each does all of its work or, with an error, none.
  absl::StatusOr<std::vector<SlotId>> Grant(int64_t count);
  absl::Status Release(std::span<const SlotId> slots);

  int64_t slots() const { return is_granted_.size(); }
  int64_t granted() const { return granted_; }

 private:
  std::vector<bool> is_granted_;
  int64_t granted_ = 0;
  // No slot below this is free.
  SlotId search_from_ = 0;
};

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_DAEMON_SLOT_ALLOCATOR_H_
