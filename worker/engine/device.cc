#include "worker/engine/device.h"

#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "kernels/cpu/cpu_backend.h"
#include "kernels/cuda/loader.h"
#include "kernels/reference/reference_backend.h"
#include "worker/engine/gpu_budget.h"
#include "worker/engine/self_check.h"
#include "worker/layers/requirements.h"

namespace psa::worker {
namespace {

// The driver, if the worker's GPU is among its devices.
absl::StatusOr<kernels::GpuDriver*> FindGpu(const EngineOptions& options) {
  kernels::GpuDriver* driver = options.gpu_driver;
  if (driver == nullptr) {
    PSA_ASSIGN_OR_RETURN(driver, kernels::LoadCudaDriver());
  }
  PSA_ASSIGN_OR_RETURN(const std::vector<kernels::GpuInfo> gpus,
                       driver->List());
  if (options.worker_index >= std::ssize(gpus)) {
    return absl::FailedPreconditionError(absl::StrCat(
        "worker ", options.worker_index,
        " needs a GPU of its own, but there are only ", gpus.size()));
  }
  if (const std::string& problem = gpus[options.worker_index].problem;
      !problem.empty()) {
    return absl::FailedPreconditionError(
        absl::StrCat("cannot use GPU ", options.worker_index, ": ", problem));
  }
  return driver;
}

// On a back end of its own, so that the worker's starts with nothing behind it.
absl::Status CheckGpu(kernels::GpuDriver& driver, int gpu) {
  PSA_ASSIGN_OR_RETURN(const auto backend, driver.NewBackend(gpu));
  const auto comparisons = CompareWithCpu(*backend);
  const absl::Status status =
      comparisons.ok() ? Verdict(*comparisons) : comparisons.status();
  if (status.ok()) return absl::OkStatus();
  return {status.code(),
          absl::StrCat(backend->Describe(),
                       " failed its self check: ", status.message(),
                       "; see `psa doctor`, or use --device cpu")};
}

// Gives the device its back end, and returns how many layers' experts it leaves
// to the CPU.
absl::StatusOr<int> Prepare(const model::Model& model,
                            const EngineOptions& options, int64_t pool_bytes,
                            Device& device) {
  PSA_RETURN_IF_ERROR(CheckGpu(*device.driver, device.gpu));
  PSA_ASSIGN_OR_RETURN(device.backend, device.driver->NewBackend(device.gpu));
  PSA_ASSIGN_OR_RETURN(const int64_t free,
                       device.driver->FreeBytes(device.gpu));
  return GpuBudget::For(model, *device.backend, options)
      .CpuMoeLayers(free + pool_bytes, options.cpu_moe_layers);
}

// What is left when the GPU cannot serve.
absl::StatusOr<Device> CpuOrError(const EngineOptions& options,
                                  const absl::Status& why) {
  if (options.device != "auto") {
    return absl::Status(absl::IsResourceExhausted(why)
                            ? why.code()
                            : absl::StatusCode::kFailedPrecondition,
                        absl::StrCat("--device cuda: ", why.message()));
  }
  // Whoever installed a driver expects the GPU.
  const bool unexpected =
      options.gpu_driver != nullptr || kernels::HasNvidiaDriver();
  Log(unexpected ? LogLevel::kWarning : LogLevel::kInfo,
      absl::StrCat("--device auto took the CPU: ", why.message()));
  return Device{.backend = kernels::NewCpuBackend(options.threads)};
}

}  // namespace

std::string Device::Describe() const {
  if (cpu == nullptr) return backend->Describe();
  return absl::StrCat(
      backend->Describe(), ", with the experts of ", cpu_moe_layers,
      cpu_moe_layers == 1 ? " layer on " : " layers on ", cpu->Describe());
}

absl::StatusOr<Device> OpenDevice(const model::Model& model,
                                  const EngineOptions& options,
                                  int64_t pool_bytes) {
  if (options.device == "reference")
    return Device{.backend = kernels::NewReferenceBackend()};
  if (options.device == "cpu")
    return Device{.backend = kernels::NewCpuBackend(options.threads)};

  const absl::StatusOr<kernels::GpuDriver*> driver = FindGpu(options);
  if (!driver.ok()) return CpuOrError(options, driver.status());
  if (const absl::Status runs = CheckRunsOnGpu(model.config()); !runs.ok())
    return CpuOrError(options, runs);
  Device device{.driver = *driver, .gpu = options.worker_index};
  absl::StatusOr<int> layers = Prepare(model, options, pool_bytes, device);
  if (absl::IsResourceExhausted(layers.status()))
    return CpuOrError(options, layers.status());
  PSA_ASSIGN_OR_RETURN(device.cpu_moe_layers, std::move(layers));
  if (device.cpu_moe_layers > 0)
    device.cpu = kernels::NewCpuBackend(options.threads);
  if (options.device == "auto") {
    Log(LogLevel::kInfo,
        absl::StrCat("--device auto took ", device.Describe(),
                     ": it is this worker's GPU, and agrees with the CPU"));
  }
  if (device.cpu != nullptr && !options.cpu_moe_layers) {
    Log(LogLevel::kInfo,
        absl::StrCat("the GPU is too small for all of the model, so it runs "
                     "as with --n-cpu-moe ",
                     device.cpu_moe_layers));
  }
  return device;
}

}  // namespace psa::worker
