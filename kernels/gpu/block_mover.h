#ifndef PSA_KERNELS_GPU_BLOCK_MOVER_H_
#define PSA_KERNELS_GPU_BLOCK_MOVER_H_

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>

#include "absl/status/statusor.h"

namespace psa::kernels {

struct BlockCopy {
  const std::byte* from = nullptr;
  std::byte* to = nullptr;
};

// Moves blocks between host memory and a device that has memory of its own,
// while the device computes. For the thread that calls its back end.
class BlockMover {
 public:
  enum class Direction { kToDevice, kToHost };

  virtual ~BlockMover() = default;

  // Pins `host` until the result is destroyed. The host's side of every copy
  // must lie in such memory. This is slow, and any thread may call it.
  virtual absl::StatusOr<std::shared_ptr<void>> Pin(
      std::span<std::byte> host) = 0;

  // Begins a batch: one gather or scatter of blocks of `bytes` each, which like
  // the addresses is a multiple of 64. It waits for what the back end was asked
  // to do before this call. What is asked later does not wait for it.
  virtual void Start(Direction direction, std::span<const BlockCopy> copies,
                     int bytes) = 0;

  // How many of all the batches in `direction` are complete; they end in order.
  // With `wait`, blocks until that is more than was last returned, unless none
  // is under way.
  virtual absl::StatusOr<int64_t> Finished(Direction direction, bool wait) = 0;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_GPU_BLOCK_MOVER_H_
