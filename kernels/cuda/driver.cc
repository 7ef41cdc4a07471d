// The GpuDriver that the library exports.

#include <cuda_runtime_api.h>

#include <cstring>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "kernels/cuda/cuda_backend.h"
#include "kernels/cuda/errors.h"
#include "kernels/cuda/loader.h"

namespace psa::kernels::cuda {
namespace {

absl::Status Choose(int gpu) {
  return ToStatus(cudaSetDevice(gpu), absl::StrCat("choosing GPU ", gpu));
}

absl::StatusOr<int> CountGpus() {
  int count = 0;
  const cudaError_t error = cudaGetDeviceCount(&count);
  if (error == cudaErrorInsufficientDriver) {
    return absl::FailedPreconditionError(
        absl::StrCat("the NVIDIA driver is missing, or too old for CUDA ",
                     CUDART_VERSION / 1000));
  }
  if (error == cudaErrorNoDevice || (error == cudaSuccess && count == 0)) {
    return absl::NotFoundError(
        "the NVIDIA driver finds no GPU; check CUDA_VISIBLE_DEVICES, and that "
        "a container was given one");
  }
  PSA_RETURN_IF_ERROR(ToStatus(error, "counting GPUs"));
  return count;
}

absl::StatusOr<GpuInfo> Inspect(int gpu) {
  cudaDeviceProp properties;
  PSA_RETURN_IF_ERROR(ToStatus(cudaGetDeviceProperties(&properties, gpu),
                               absl::StrCat("inspecting GPU ", gpu)));
  GpuInfo info = {
      .name = properties.name,
      .architecture = properties.major * 10 + properties.minor,
      .processors = properties.multiProcessorCount,
      .total_bytes = static_cast<int64_t>(properties.totalGlobalMem)};
  if (info.architecture < 80) {
    info.problem = absl::StrCat("it is sm_", info.architecture,
                                ", but the kernels need sm_80 or later");
  } else if (!properties.unifiedAddressing || !properties.canMapHostMemory ||
             !properties.hostRegisterSupported) {
    info.problem = "it cannot reach pinned host memory";
  } else if (!properties.memoryPoolsSupported) {
    info.problem = "it cannot allocate memory in stream order";
  }
  return info;
}

class CudaPool : public GpuPool {
 public:
  CudaPool(int gpu, void* data, bool owned)
      : gpu_(gpu), data_(data), owned_(owned) {}

  ~CudaPool() override {
    ReportIfFailed(cudaSetDevice(gpu_), "closing the KV pool");
    // Queued kernels may still use it.
    ReportIfFailed(cudaDeviceSynchronize(), "closing the KV pool");
    ReportIfFailed(owned_ ? cudaFree(data_) : cudaIpcCloseMemHandle(data_),
                   "closing the KV pool");
  }

  std::byte* data() const override { return static_cast<std::byte*>(data_); }
  absl::StatusOr<std::string> Share() const override {
    PSA_RETURN_IF_ERROR(Choose(gpu_));
    cudaIpcMemHandle_t ipc;
    PSA_RETURN_IF_ERROR(ToStatus(cudaIpcGetMemHandle(&ipc, data_),
                                 "sharing the KV pool by CUDA IPC"));
    return std::string(reinterpret_cast<const char*>(&ipc), sizeof(ipc));
  }

 private:
  const int gpu_;
  void* const data_;
  const bool owned_;
};

class CudaDriver : public GpuDriver {
 public:
  absl::StatusOr<std::vector<GpuInfo>> List() override {
    PSA_ASSIGN_OR_RETURN(const int count, CountGpus());
    std::vector<GpuInfo> gpus(count);
    for (int gpu = 0; gpu < count; ++gpu) {
      PSA_ASSIGN_OR_RETURN(gpus[gpu], Inspect(gpu));
    }
    return gpus;
  }

  absl::StatusOr<int64_t> FreeBytes(int gpu) override {
    PSA_RETURN_IF_ERROR(Choose(gpu));
    size_t free = 0, total = 0;
    PSA_RETURN_IF_ERROR(
        ToStatus(cudaMemGetInfo(&free, &total), "asking for free memory"));
    return free;
  }

  absl::StatusOr<std::unique_ptr<Backend>> NewBackend(int gpu) override {
    PSA_ASSIGN_OR_RETURN(const GpuInfo info, Inspect(gpu));
    if (!info.problem.empty()) {
      return absl::FailedPreconditionError(
          absl::StrCat("cannot use GPU ", gpu, ": ", info.problem));
    }
    return NewCudaBackend(gpu, info.processors,
                          absl::StrCat("cuda (GPU ", gpu, ", ", info.name,
                                       ", sm_", info.architecture, ")"));
  }

  absl::StatusOr<std::unique_ptr<GpuPool>> AllocatePool(
      int gpu, int64_t bytes) override {
    PSA_RETURN_IF_ERROR(Choose(gpu));
    // An IPC handle can be had only for memory from cudaMalloc, and it shares
    // whole pages of 2 MiB, in which nothing else should lie.
    constexpr int64_t kPageBytes = 2 << 20;
    void* data = nullptr;
    const cudaError_t error =
        cudaMalloc(&data, (bytes + kPageBytes - 1) / kPageBytes * kPageBytes);
    if (error == cudaErrorMemoryAllocation) {
      PSA_ASSIGN_OR_RETURN(const int64_t free, FreeBytes(gpu));
      return absl::ResourceExhaustedError(
          absl::StrCat("GPU ", gpu, " has ", FormatBytes(free),
                       " free, which is too little for a KV pool of ",
                       FormatBytes(bytes), "; see --pool-size"));
    }
    PSA_RETURN_IF_ERROR(ToStatus(error, "allocating the KV pool"));
    return std::make_unique<CudaPool>(gpu, data, /*owned=*/true);
  }

  absl::StatusOr<std::unique_ptr<GpuPool>> OpenPool(
      int gpu, const std::string& handle) override {
    cudaIpcMemHandle_t ipc;
    if (handle.size() != sizeof(ipc)) {
      return absl::InvalidArgumentError(
          absl::StrCat("a CUDA IPC handle has ", sizeof(ipc), " bytes, not ",
                       handle.size()));
    }
    std::memcpy(&ipc, handle.data(), sizeof(ipc));
    PSA_RETURN_IF_ERROR(Choose(gpu));
    void* data = nullptr;
    PSA_RETURN_IF_ERROR(ToStatus(
        cudaIpcOpenMemHandle(&data, ipc, cudaIpcMemLazyEnablePeerAccess),
        "opening the kvstore's pool by CUDA IPC"));
    return std::make_unique<CudaPool>(gpu, data, /*owned=*/false);
  }
};

}  // namespace
}  // namespace psa::kernels::cuda

psa::kernels::GpuDriver* PsaCudaDriver3() {
  static auto* const driver = new psa::kernels::cuda::CudaDriver;
  return driver;
}
