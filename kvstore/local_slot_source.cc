#include "kvstore/local_slot_source.h"

#include <optional>

#include "base/mapping.h"
#include "base/status_macros.h"
#include "kvstore/slot_allocator.h"

namespace psa {
namespace {

class LocalSlotSource : public SlotSource {
 public:
  explicit LocalSlotSource(int64_t pool_bytes) : pool_bytes_(pool_bytes) {}

  absl::StatusOr<PoolMemory> Open(int64_t slot_bytes) override {
    const int64_t bytes = ChoosePoolBytes(pool_bytes_);
    PSA_ASSIGN_OR_RETURN(allocator_, SlotAllocator::Create(bytes, slot_bytes));
    PSA_ASSIGN_OR_RETURN(memory_, Mapping::Private(bytes));
    return PoolMemory{memory_->data(), allocator_->slots()};
  }

  absl::StatusOr<std::vector<SlotId>> Grant(int64_t count) override {
    return allocator_->Grant(count);
  }

  absl::Status Release(std::span<const SlotId> slots) override {
    return allocator_->Release(slots);
  }

 private:
  int64_t pool_bytes_;
  std::optional<SlotAllocator> allocator_;
  std::optional<Mapping> memory_;
};

}  // namespace

std::unique_ptr<SlotSource> NewLocalSlotSource(int64_t pool_bytes) {
  return std::make_unique<LocalSlotSource>(pool_bytes);
}

}  // namespace psa
