#ifndef PSA_MODEL_INKLING_BINDING_H_
#define PSA_MODEL_INKLING_BINDING_H_

#include "model/binding/binder.h"

namespace psa::model {

// Binds all of an Inkling 2's tensors. A folder has them by its makers' names,
// which transformers also saves.
void BindInkling(Binder& binder, const ModelConfig& config,
                 const InklingConfig& inkling, ModelWeights& weights);

}  // namespace psa::model

#endif  // PSA_MODEL_INKLING_BINDING_H_
