#ifndef PSA_WORKER_LAYERS_GATED_DELTA_NET_H_
#define PSA_WORKER_LAYERS_GATED_DELTA_NET_H_

#include <memory>

#include "model/weights.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// A gated delta net, whose recurrent state lives in the KV pool.
absl::StatusOr<std::unique_ptr<TokenMixer>> NewTokenMixer(
    const model::GatedDeltaNetConfig& config,
    const model::GatedDeltaNetWeights& weights, WeightLoader& load,
    const LayerResources& resources);

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_GATED_DELTA_NET_H_
