#include "worker/slot_pool.h"

#include <algorithm>

#include "base/status_macros.h"

namespace psa {
namespace {

// The least that is asked of the source at once.
constexpr int64_t kGrantBytes = 16 << 20;

}  // namespace

Slot::Slot(const Slot& other) : pool_(other.pool_), id_(other.id_) {
  ++pool_->shares_[id_];
}

Slot& Slot::operator=(Slot other) noexcept {
  std::swap(pool_, other.pool_);
  std::swap(id_, other.id_);
  return *this;
}

Slot::~Slot() {
  if (pool_ != nullptr && --pool_->shares_[id_] == 0)
    pool_->spare_.push_back(id_);
}

absl::StatusOr<std::unique_ptr<SlotPool>> SlotPool::Open(SlotSource& source,
                                                         int64_t slot_bytes) {
  PSA_ASSIGN_OR_RETURN(const PoolMemory memory, source.Open(slot_bytes));
  return std::unique_ptr<SlotPool>(new SlotPool(source, memory, slot_bytes));
}

absl::Status SlotPool::Reserve(int64_t count) {
  const int64_t missing = count - std::ssize(spare_);
  if (missing <= 0) return absl::OkStatus();
  const int64_t bulk =
      std::min(kGrantBytes / slot_bytes_, capacity() - granted_);
  PSA_ASSIGN_OR_RETURN(const std::vector<SlotId> slots,
                       source_.Grant(std::max(missing, bulk)));
  granted_ += std::ssize(slots);
  shares_.resize(std::max<size_t>(shares_.size(), slots.back() + 1));
  // So that they are taken in rising order, after those already here.
  spare_.insert(spare_.begin(), slots.rbegin(), slots.rend());
  return absl::OkStatus();
}

Slot SlotPool::Take() {
  const SlotId id = spare_.back();
  spare_.pop_back();
  shares_[id] = 1;
  return {this, id};
}

absl::Status SlotPool::ReturnSpare() {
  if (spare_.empty()) return absl::OkStatus();
  std::ranges::sort(spare_);
  PSA_RETURN_IF_ERROR(source_.Release(spare_));
  granted_ -= std::ssize(spare_);
  spare_.clear();
  return absl::OkStatus();
}

}  // namespace psa
