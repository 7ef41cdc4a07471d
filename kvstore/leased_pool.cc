#include "kvstore/leased_pool.h"

#include <fcntl.h>
#include <sys/mman.h>

#include <cerrno>

#include "base/secret.h"
#include "base/status_macros.h"
#include "kvstore/slot_ranges.h"

namespace psa {

absl::Status LeasedPool::BeginLease() {
  if (lease_)
    return absl::FailedPreconditionError(
        "the pool is leased to another worker");
  const int64_t bytes = ChoosePoolBytes(requested_bytes_);
  FileDescriptor memory(
      memfd_create("psa-kv-pool", MFD_CLOEXEC | MFD_ALLOW_SEALING));
  // The size is sealed, so that no holder can pull pages from under another.
  if (!memory.valid() || ftruncate(memory.get(), bytes) != 0 ||
      fcntl(memory.get(), F_ADD_SEALS,
            F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) != 0) {
    return absl::ErrnoToStatus(errno, "cannot make the KV pool");
  }
  lease_ = {NewSecret(), std::move(memory), bytes};
  return absl::OkStatus();
}

absl::Status LeasedPool::CheckLease(const std::string& secret) const {
  if (lease_ && SecretsMatch(secret, lease_->secret)) return absl::OkStatus();
  return absl::PermissionDeniedError(
      "the caller does not hold the pool's lease");
}

absl::StatusOr<SlotAllocator*> LeasedPool::AllocatorFor(
    const std::string& secret) {
  PSA_RETURN_IF_ERROR(CheckLease(secret));
  if (!lease_->allocator)
    return absl::FailedPreconditionError("the pool is not formatted");
  return &*lease_->allocator;
}

absl::Status LeasedPool::Format(const v1::FormatRequest& request,
                                v1::FormatResponse& response) {
  PSA_RETURN_IF_ERROR(CheckLease(request.lease()));
  if (Stats().granted_slots() > 0) {
    return absl::FailedPreconditionError(
        "the pool cannot be formatted while slots are granted");
  }
  PSA_ASSIGN_OR_RETURN(
      lease_->allocator,
      SlotAllocator::Create(lease_->bytes, request.slot_bytes()));
  response.set_slots(lease_->allocator->slots());
  return absl::OkStatus();
}

absl::Status LeasedPool::Grant(const v1::GrantRequest& request,
                               v1::GrantResponse& response) {
  PSA_ASSIGN_OR_RETURN(SlotAllocator * allocator,
                       AllocatorFor(request.lease()));
  PSA_ASSIGN_OR_RETURN(const std::vector<SlotId> slots,
                       allocator->Grant(request.count()));
  *response.mutable_ranges() = ToRanges(slots);
  return absl::OkStatus();
}

absl::Status LeasedPool::Release(const v1::ReleaseRequest& request) {
  PSA_ASSIGN_OR_RETURN(SlotAllocator * allocator,
                       AllocatorFor(request.lease()));
  PSA_ASSIGN_OR_RETURN(const std::vector<SlotId> slots,
                       FromRanges(request.ranges(), allocator->granted()));
  return allocator->Release(slots);
}

v1::GetStatsResponse LeasedPool::Stats() const {
  v1::GetStatsResponse stats;
  stats.set_leased(lease_.has_value());
  stats.set_pool_bytes(lease_ ? lease_->bytes : requested_bytes_);
  if (lease_ && lease_->allocator) {
    stats.set_slots(lease_->allocator->slots());
    stats.set_granted_slots(lease_->allocator->granted());
  }
  return stats;
}

}  // namespace psa
