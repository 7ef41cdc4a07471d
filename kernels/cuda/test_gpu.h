#ifndef PSA_KERNELS_CUDA_TEST_GPU_H_
#define PSA_KERNELS_CUDA_TEST_GPU_H_

#include <cstdlib>

#include "absl/status/statusor.h"
#include "kernels/cuda/loader.h"

namespace psa::kernels {

// The driver of a real GPU, for a test that has the library among its data.
// Unavailable, which should skip the test, only if NVIDIA's driver is not
// installed and PSA_REQUIRE_GPU is not set. Any other error should fail it.
inline absl::StatusOr<GpuDriver*> FindGpuForTest() {
  if (!HasNvidiaDriver()) {
    const char* const required = std::getenv("PSA_REQUIRE_GPU");
    return absl::Status(required == nullptr || *required == '\0'
                            ? absl::StatusCode::kUnavailable
                            : absl::StatusCode::kInternal,
                        "no NVIDIA driver is installed");
  }
  absl::StatusOr<GpuDriver*> driver =
      LoadCudaLibrary("kernels/cuda/libpsa_cuda.so");
  const absl::Status found =
      driver.ok() ? (*driver)->List().status() : driver.status();
  if (found.ok()) return driver;
  return absl::InternalError(found.message());
}

}  // namespace psa::kernels

#endif  // PSA_KERNELS_CUDA_TEST_GPU_H_
