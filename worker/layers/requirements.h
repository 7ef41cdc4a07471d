// What a model asks of the device that runs it.

#ifndef PSA_WORKER_LAYERS_REQUIREMENTS_H_
#define PSA_WORKER_LAYERS_REQUIREMENTS_H_

#include <cstdint>

#include "absl/status/status.h"
#include "kernels/backend.h"
#include "model/model.h"

namespace psa::worker {

// Where a model's weights go.
struct Placement {
  kernels::Backend& backend;
  // Beside a GPU, this takes the routed experts of the first `cpu_moe_layers`.
  kernels::Backend* cpu = nullptr;
  int cpu_moe_layers = 0;
};

// Fails, naming the model, if a GPU back end lacks an operation that it needs.
absl::Status CheckRunsOnGpu(const model::ModelConfig& config);

// The memory that `backend` would take for all of the model's matrices, and for
// the routed experts of its first `layers`.
int64_t BytesOfWeights(const model::Model& model,
                       const kernels::Backend& backend);
int64_t BytesOfExperts(const model::Model& model,
                       const kernels::Backend& backend, int layers);

// What the weights would take of the host's memory.
int64_t HostBytesOfWeights(const model::Model& model,
                           const Placement& placement);

// Fails if the machine, or its cgroup, has no room for what is left of `bytes`
// of weights after `loaded`. To go on would end in the kernel's OOM killer.
absl::Status CheckRoomForWeights(int64_t bytes, int64_t loaded);

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_REQUIREMENTS_H_
