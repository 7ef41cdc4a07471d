#ifndef PSA_WORKER_LAYERS_PARALLEL_MOE_H_
#define PSA_WORKER_LAYERS_PARALLEL_MOE_H_

#include <memory>

#include "model/weights.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// Gemma 4's block: an MLP beside a mixture of experts.
absl::StatusOr<std::unique_ptr<FeedForward>> NewFeedForward(
    const model::ParallelMoeConfig& config,
    const model::ParallelMoeWeights& weights, WeightLoader& load,
    const LayerResources& resources);

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_PARALLEL_MOE_H_
