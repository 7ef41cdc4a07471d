#ifndef PSA_KERNELS_CUDA_TEST_GPU_H_
#define PSA_KERNELS_CUDA_TEST_GPU_H_

#include <cstdlib>

#include "absl/status/statusor.h"
#include "kernels/cuda/loader.h"

namespace psa::kernels {

// The driver of a real GPU, for a test. Unavailable, which should skip the
// test, only if the machine has none and PSA_REQUIRE_GPU is not set. Any other
// error should fail it.
inline absl::StatusOr<GpuDriver*> FindGpuForTest() {
  absl::StatusOr<GpuDriver*> driver = LoadCudaDriver();
  const absl::Status found =
      driver.ok() ? (*driver)->List().status() : driver.status();
  if (found.ok()) return driver;
  const char* const required = std::getenv("PSA_REQUIRE_GPU");
  return absl::IsFailedPrecondition(found) &&
                 (required == nullptr || *required == '\0')
             ? absl::UnavailableError(found.message())
             : absl::InternalError(found.message());
}

}  // namespace psa::kernels

#endif  // PSA_KERNELS_CUDA_TEST_GPU_H_
