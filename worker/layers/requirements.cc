#include "worker/layers/requirements.h"

#include <variant>

#include "absl/strings/str_cat.h"
#include "base/system.h"

namespace psa::worker {
namespace {

absl::string_view CpuOnlyPart(const model::Model& model, size_t index) {
  const model::LayerConfig& layer = model.config().layers[index];
  const model::LayerWeights& weights = model.weights().layers[index];
  const auto* heads = std::get_if<model::AttentionConfig>(&layer.mixer);
  if (heads == nullptr) return "recurrent layers";
  if (!std::holds_alternative<model::MlpConfig>(layer.feed_forward))
    return "experts";
  if (heads->head_size > kernels::kMaxGpuHeadSize) return "large heads";
  if (heads->gated) return "gated attention";
  if (2 * std::ssize(model.config().ropes[heads->rope].frequencies) <
      heads->head_size)
    return "partial RoPE";
  if (!std::get<model::AttentionWeights>(weights.mixer).sinks.empty())
    return "attention sinks";
  return weights.output_scale != 1 ? "scaled layers" : "";
}

}  // namespace

std::string WhyOnlyOnCpu(const model::Model& model) {
  const auto because = [&](absl::string_view part) {
    return absl::StrCat("the CUDA back end cannot yet run this ",
                        model.config().architecture, " model, which has ",
                        part);
  };
  for (size_t layer = 0; layer < model.config().layers.size(); ++layer) {
    if (const absl::string_view part = CpuOnlyPart(model, layer); !part.empty())
      return because(part);
  }
  for (const Tensor& matrix : model.weights().matrices) {
    if (const TensorTypeInfo info = InfoOf(matrix.type); info.cpu_only)
      return because(absl::StrCat(info.name, " tensors"));
  }
  return "";
}

int64_t HostBytesOfWeights(const model::Model& model,
                           const kernels::Backend& backend) {
  int64_t bytes = 0;
  for (const Tensor& matrix : model.weights().matrices)
    bytes += backend.HostBytes(matrix);
  return bytes;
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
