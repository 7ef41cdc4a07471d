#ifndef PSA_WORKER_LAYERS_INKLING_STACK_H_
#define PSA_WORKER_LAYERS_INKLING_STACK_H_

#include <memory>

#include "model/model.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// The layers of a model that has a model::InklingConfig. The back end must have
// host_ops(). `model` and `load` must outlive the result.
std::unique_ptr<LayerStack> NewInklingStack(const model::Model& model,
                                            WeightLoader& load,
                                            const LayerResources& resources);

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_INKLING_STACK_H_
