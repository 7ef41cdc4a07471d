#include "worker/engine/gpu_budget.h"

#include <algorithm>
#include <variant>

#include "absl/strings/str_cat.h"
#include "base/divide_up.h"
#include "base/system.h"
#include "kernels/kv/kv_block.h"
#include "worker/layers/requirements.h"

namespace psa::worker {
namespace {

// The pool must hold the first context, and should hold the second unless
// --max-context names another.
constexpr int kLeastContext = 4 << 10, kWantedContext = 32 << 10;
// This is what the kvstore leaves free when it sizes a pool.
constexpr int64_t kScratchBytes = 512 << 20;
// The activations of a token are about this many times its hidden state.
constexpr int kActivationWidths = 20;

int64_t KvBytes(const model::ModelConfig& config, kernels::KvType type,
                int tokens) {
  int64_t bytes = 0;
  for (const model::LayerConfig& layer : config.layers) {
    const auto* heads = std::get_if<model::AttentionConfig>(&layer.mixer);
    if (heads == nullptr || heads->kv_layer) continue;
    const int kept = heads->sliding_window > 0
                         ? std::min(tokens, heads->sliding_window)
                         : tokens;
    const kernels::BlockLayout block = {type, heads->head_size};
    bytes += int64_t{DivideUp(kept, kernels::kBlockTokens)} * heads->kv_heads *
             (block.bytes() + block.sketch().bytes());
  }
  return bytes;
}

}  // namespace

GpuBudget GpuBudget::For(const model::Model& model, const kernels::Backend& gpu,
                         const EngineOptions& options) {
  const model::ModelConfig& config = model.config();
  const kernels::KvType type = options.ParsedKvType();
  const int context = options.max_context > 0
                          ? options.max_context
                          : std::min(config.max_context, kWantedContext);
  const int64_t tokens =
      options.max_step_tokens > 0 ? options.max_step_tokens : kGpuStepTokens;
  // This is a little too much, since an open block has no sketch.
  const int64_t open_blocks =
      options.max_sequences *
      KvBytes(config, kernels::KvType::kF16, kernels::kBlockTokens);
  GpuBudget budget = {
      .working = kScratchBytes + open_blocks +
                 tokens * config.hidden_size * kActivationWidths *
                     int64_t{sizeof(float)},
      .least_kv = KvBytes(config, type, std::min(context, kLeastContext)),
      .wanted_kv = KvBytes(config, type, context)};
  const int64_t all = BytesOfWeights(model, gpu);
  for (int layers = 0; layers <= std::ssize(config.layers); ++layers)
    budget.weights.push_back(all - BytesOfExperts(model, gpu, layers));
  budget.weights.erase(
      std::ranges::find(budget.weights, budget.weights.back()) + 1,
      budget.weights.end());
  return budget;
}

absl::StatusOr<int> GpuBudget::CpuMoeLayers(int64_t free_bytes,
                                            std::optional<int> asked) const {
  const int most = std::ssize(weights) - 1;
  const auto fewest = [&](int64_t kv) {
    int layers = 0;
    while (layers < most && weights[layers] + working + kv > free_bytes)
      ++layers;
    return layers;
  };
  const int layers = asked ? std::min(*asked, most) : fewest(wanted_kv);
  const int64_t needed = weights[layers] + working + least_kv;
  if (needed <= free_bytes) return layers;
  const bool could_fit = weights[most] + working + least_kv <= free_bytes;
  return absl::ResourceExhaustedError(absl::StrCat(
      "the model needs ", FormatBytes(needed), " on the GPU",
      layers == most && most > 0 ? " even with all experts on the CPU" : "",
      ", where ", FormatBytes(free_bytes), " are free",
      could_fit ? absl::StrCat("; it fits with --n-cpu-moe ", fewest(wanted_kv))
                : "; a smaller quantisation may fit"));
}

}  // namespace psa::worker
