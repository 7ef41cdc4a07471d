#ifndef PSA_WORKER_LAYERS_MLP_H_
#define PSA_WORKER_LAYERS_MLP_H_

#include <memory>

#include "model/weights.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// A gated MLP: SwiGLU or GeGLU.
absl::StatusOr<std::unique_ptr<FeedForward>> NewFeedForward(
    const model::MlpConfig& config, const model::MlpWeights& weights,
    WeightLoader& load, const LayerResources& resources);

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_MLP_H_
