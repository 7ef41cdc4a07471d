#ifndef PSA_WORKER_LAYERS_SELF_ATTENTION_H_
#define PSA_WORKER_LAYERS_SELF_ATTENTION_H_

#include <memory>

#include "model/weights.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// Grouped-query attention with RoPE, over the whole context or a window.
absl::StatusOr<std::unique_ptr<TokenMixer>> NewTokenMixer(
    const model::AttentionConfig& config,
    const model::AttentionWeights& weights, WeightLoader& load,
    const LayerResources& resources);

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_SELF_ATTENTION_H_
