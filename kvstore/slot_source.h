#ifndef PSA_KVSTORE_SLOT_SOURCE_H_
#define PSA_KVSTORE_SLOT_SOURCE_H_

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "absl/status/statusor.h"

namespace psa {

// Slot i of a pool starts at byte i * slot_bytes.
using SlotId = uint32_t;

struct PoolMemory {
  std::byte* base = nullptr;
  int64_t slots = 0;
};

// Where a worker gets the memory for its KV cache: a pool of equal slots that
// all layers share. Calls are slow, so they move many slots at once.
class SlotSource {
 public:
  virtual ~SlotSource() = default;

  // Called once, first. A pool that sizes itself does so now, so the caller
  // should have taken its other memory already.
  virtual absl::StatusOr<PoolMemory> Open(int64_t slot_bytes) = 0;

  // All `count` slots in rising order, or ResourceExhausted and none.
  virtual absl::StatusOr<std::vector<SlotId>> Grant(int64_t count) = 0;

  virtual absl::Status Release(std::span<const SlotId> slots) = 0;
};

}  // namespace psa

#endif  // PSA_KVSTORE_SLOT_SOURCE_H_
