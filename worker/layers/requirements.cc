#include "worker/layers/requirements.h"

#include <span>
#include <variant>

#include "absl/strings/str_cat.h"
#include "base/system.h"

namespace psa::worker {

absl::Status CheckRunsOnGpu(const model::ModelConfig& config) {
  if (!config.inkling) return absl::OkStatus();
  return absl::UnimplementedError(absl::StrCat(
      "the architecture \"", config.architecture, "\" runs only on the CPU"));
}

int64_t BytesOfWeights(const model::Model& model,
                       const kernels::Backend& backend) {
  int64_t bytes = 0;
  for (const Tensor& matrix : model.weights().matrices)
    bytes += backend.MatrixBytes(matrix);
  return bytes;
}

int64_t BytesOfExperts(const model::Model& model,
                       const kernels::Backend& backend, int layers) {
  int64_t bytes = 0;
  for (const model::LayerWeights& layer :
       std::span(model.weights().layers).first(layers)) {
    const auto* moe = std::get_if<model::MoeWeights>(&layer.feed_forward);
    if (const auto* both =
            std::get_if<model::ParallelMoeWeights>(&layer.feed_forward))
      moe = &both->moe;
    if (moe == nullptr) continue;
    // The router has a row for each routed expert.
    for (const model::MlpWeights& expert :
         std::span(moe->experts).first(moe->router.rows)) {
      for (const Tensor* matrix : {&expert.gate, &expert.up, &expert.down})
        bytes += backend.MatrixBytes(*matrix);
    }
  }
  return bytes;
}

int64_t HostBytesOfWeights(const model::Model& model,
                           const Placement& placement) {
  if (placement.backend.uses_host_memory())
    return BytesOfWeights(model, placement.backend);
  if (placement.cpu == nullptr) return 0;
  return BytesOfExperts(model, *placement.cpu, placement.cpu_moe_layers);
}

absl::Status CheckRoomForWeights(int64_t bytes, int64_t loaded) {
  // For activations, and for the file's pages on their way through.
  constexpr int64_t kMargin = 64 << 20;
  if (bytes == 0) return absl::OkStatus();
  const int64_t available = AvailableMemoryBytes() + loaded;
  if (bytes + kMargin <= available) return absl::OkStatus();
  return absl::ResourceExhaustedError(absl::StrCat(
      "the model needs ", FormatBytes(bytes + kMargin),
      " of memory before any KV, but only ", FormatBytes(available),
      " are available; use a smaller model or quantisation, or fewer "
      "--workers"));
}

}  // namespace psa::worker
