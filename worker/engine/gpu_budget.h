// Decides, before anything is loaded, what of a model a GPU can hold.

#ifndef PSA_WORKER_ENGINE_GPU_BUDGET_H_
#define PSA_WORKER_ENGINE_GPU_BUDGET_H_

#include <cstdint>
#include <optional>
#include <vector>

#include "absl/status/statusor.h"
#include "kernels/backend.h"
#include "model/model.h"
#include "worker/engine/engine_options.h"

namespace psa::worker {

// What a model takes of a GPU's memory.
struct GpuBudget {
  static GpuBudget For(const model::Model& model, const kernels::Backend& gpu,
                       const EngineOptions& options);

  // How many of the first layers leave their routed experts to the CPU. That is
  // `asked`, or else the fewest that leave room for `wanted_kv`, or else all.
  // Fails if not even `least_kv` then fits.
  absl::StatusOr<int> CpuMoeLayers(int64_t free_bytes,
                                   std::optional<int> asked) const;

  // Entry n is the weights, with the experts of n layers on the CPU. The last
  // is for the last layer that has experts.
  std::vector<int64_t> weights;
  // Activations, scratch memory and graphs.
  int64_t working = 0;
  int64_t least_kv = 0;
  int64_t wanted_kv = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ENGINE_GPU_BUDGET_H_
