#ifndef PSA_WORKER_LAYERS_MOE_H_
#define PSA_WORKER_LAYERS_MOE_H_

#include <memory>

#include "model/weights.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// A mixture of experts. Each that a step chooses is read once for all its
// decodes, and once for all its prefills.
absl::StatusOr<std::unique_ptr<FeedForward>> NewFeedForward(
    const model::MoeConfig& config, const model::MoeWeights& weights,
    WeightLoader& load, const LayerResources& resources);

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_MOE_H_
