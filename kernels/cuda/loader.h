// The CUDA back end is a shared library, so that one binary runs with or
// without CUDA, and a process that uses no GPU never maps cuBLAS.

#ifndef PSA_KERNELS_CUDA_LOADER_H_
#define PSA_KERNELS_CUDA_LOADER_H_

#include <string>

#include "absl/status/statusor.h"
#include "kernels/gpu/gpu_driver.h"

namespace psa::kernels {

// Whether NVIDIA's driver is installed, be it in working order or not.
bool HasNvidiaDriver();

// Loads libpsa_cuda.so, once a process, from beside the executable, from
// ../lib/psa, or from Bazel's output tree. An error says what is missing, and
// is NotFound only without NVIDIA's driver. The result is never destroyed.
// Thread-safe.
absl::StatusOr<GpuDriver*> LoadCudaDriver();

// Loads the library at `path`, whether or not NVIDIA's driver is installed.
absl::StatusOr<GpuDriver*> LoadCudaLibrary(const std::string& path);

}  // namespace psa::kernels

// What the library exports. The number changes whenever GpuDriver, or anything
// that it hands out, does.
extern "C" psa::kernels::GpuDriver* PsaCudaDriver3();

#endif  // PSA_KERNELS_CUDA_LOADER_H_
