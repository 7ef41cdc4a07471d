#ifndef PSA_KERNELS_GPU_GPU_DRIVER_H_
#define PSA_KERNELS_GPU_GPU_DRIVER_H_

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "kernels/backend.h"

namespace psa::kernels {

struct GpuInfo {
  std::string name;
  // The compute capability, such as 80 for sm_80.
  int architecture = 0;
  // The number of SMs.
  int processors = 0;
  int64_t total_bytes = 0;
  // Why it cannot be used; empty if it can.
  std::string problem;
};

// A KV pool in a GPU's memory, which this object frees or unmaps.
class GpuPool {
 public:
  virtual ~GpuPool() = default;

  // Device memory.
  virtual std::byte* data() const = 0;
  // What another process passes to GpuDriver::OpenPool. Some systems, such as
  // WSL2, may refuse.
  virtual absl::StatusOr<std::string> Share() const = 0;
};

// This machine's GPUs, which are numbered from 0. It must outlive all that it
// makes. Thread-safe.
class GpuDriver {
 public:
  virtual ~GpuDriver() = default;

  // Never empty: an error says why there is none. It is NotFound if nothing
  // is wrong but that.
  virtual absl::StatusOr<std::vector<GpuInfo>> List() = 0;
  virtual absl::StatusOr<int64_t> FreeBytes(int gpu) = 0;

  virtual absl::StatusOr<std::unique_ptr<Backend>> NewBackend(int gpu) = 0;

  virtual absl::StatusOr<std::unique_ptr<GpuPool>> AllocatePool(
      int gpu, int64_t bytes) = 0;
  // Maps a pool that another process allocated, and still holds.
  virtual absl::StatusOr<std::unique_ptr<GpuPool>> OpenPool(
      int gpu, const std::string& handle) = 0;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_GPU_GPU_DRIVER_H_
