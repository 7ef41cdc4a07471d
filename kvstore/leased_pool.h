#ifndef PSA_KVSTORE_LEASED_POOL_H_
#define PSA_KVSTORE_LEASED_POOL_H_

#include <cstdint>
#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "base/file_descriptor.h"
#include "kvstore/slot_allocator.h"
#include "psa/v1/kvstore.pb.h"

namespace psa {

// A kvstore's pool and who holds it; see kvstore.proto. Not thread-safe.
class LeasedPool {
 public:
  // 0 bytes sizes the pool by what is free when it is leased.
  explicit LeasedPool(int64_t requested_bytes)
      : requested_bytes_(requested_bytes) {}

  // Makes the pool's memory and a secret. Fails while a lease is held.
  absl::Status BeginLease();
  // Frees the memory.
  void EndLease() { lease_.reset(); }

  // While a lease is held.
  const std::string& secret() const { return lease_->secret; }
  int memory() const { return lease_->memory.get(); }

  absl::Status Format(const v1::FormatRequest& request,
                      v1::FormatResponse& response);
  absl::Status Grant(const v1::GrantRequest& request,
                     v1::GrantResponse& response);
  absl::Status Release(const v1::ReleaseRequest& request);
  v1::GetStatsResponse Stats() const;

 private:
  struct Lease {
    std::string secret;
    FileDescriptor memory;
    int64_t bytes = 0;
    std::optional<SlotAllocator> allocator;
  };

  absl::Status CheckLease(const std::string& secret) const;
  absl::StatusOr<SlotAllocator*> AllocatorFor(const std::string& secret);

  int64_t requested_bytes_;
  std::optional<Lease> lease_;
};

}  // namespace psa

#endif  // PSA_KVSTORE_LEASED_POOL_H_
