#ifndef PSA_WORKER_ENGINE_DEVICE_H_
#define PSA_WORKER_ENGINE_DEVICE_H_

#include <cstdint>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "kernels/backend.h"
#include "kernels/gpu/gpu_driver.h"
#include "model/model.h"
#include "worker/engine/engine_options.h"

namespace psa::worker {

// What a worker computes on.
struct Device {
  // Names it for people.
  std::string Describe() const;

  // Null on the CPU.
  kernels::GpuDriver* driver = nullptr;
  int gpu = 0;
  std::unique_ptr<kernels::Backend> backend;
  // Beside a GPU, this takes the routed experts of the first `cpu_moe_layers`.
  std::unique_ptr<kernels::Backend> cpu;
  int cpu_moe_layers = 0;
};

// Opens the device that `options` name; `threads` must be resolved. "auto"
// takes the worker's GPU if it can be reached and can hold the model, and else
// the CPU, and logs which and why. A GPU whose results differ from the CPU's is
// an error.
// `pool_bytes` is what the worker's KV pool already takes of the GPU.
absl::StatusOr<Device> OpenDevice(const model::Model& model,
                                  const EngineOptions& options,
                                  int64_t pool_bytes = 0);

}  // namespace psa::worker

#endif  // PSA_WORKER_ENGINE_DEVICE_H_
