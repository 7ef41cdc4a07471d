#ifndef PSA_WORKER_SEQUENCE_OPEN_BLOCK_MEMORY_H_
#define PSA_WORKER_SEQUENCE_OPEN_BLOCK_MEMORY_H_

#include <cstddef>
#include <cstdint>
#include <utility>
#include <vector>

#include "base/status_macros.h"
#include "kernels/backend.h"

namespace psa::worker {

// Lends each sequence one array for all its open blocks. Those are 16-bit, and
// so may not fit a pool's slots. Arrays are reused, since a GPU is slow to
// allocate. It must outlive its leases. Not thread-safe.
class OpenBlockMemory {
 public:
  using Lease = kernels::DeviceArray<std::byte>;

  OpenBlockMemory(kernels::Backend& backend, int64_t bytes)
      : backend_(backend), bytes_(bytes) {}

  // Makes sure that this many arrays can be taken without allocating.
  absl::Status Reserve(int count) {
    while (std::ssize(spare_) < count) {
      PSA_ASSIGN_OR_RETURN(Lease array, backend_.Allocate<std::byte>(bytes_));
      spare_.push_back(array.get());
      arrays_.push_back(std::move(array));
    }
    return absl::OkStatus();
  }

  absl::StatusOr<Lease> Take() {
    PSA_RETURN_IF_ERROR(Reserve(1));
    std::byte* const array = spare_.back();
    spare_.pop_back();
    return Lease(array, [this](void* data) {
      spare_.push_back(static_cast<std::byte*>(data));
    });
  }

 private:
  kernels::Backend& backend_;
  const int64_t bytes_;
  std::vector<Lease> arrays_;
  std::vector<std::byte*> spare_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_OPEN_BLOCK_MEMORY_H_
