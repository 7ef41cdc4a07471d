#ifndef PSA_WORKER_LAYERS_RESIDUAL_STACK_H_
#define PSA_WORKER_LAYERS_RESIDUAL_STACK_H_

#include <memory>

#include "model/model.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// The usual stack: each half of a layer reads one residual stream through a
// norm, and adds to it. `model` and `load` must outlive the result.
std::unique_ptr<LayerStack> NewResidualStack(const model::Model& model,
                                             WeightLoader& load,
                                             const LayerResources& resources);

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_RESIDUAL_STACK_H_
