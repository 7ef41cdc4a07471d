// Binds each kind of token mixer. `in` is the layer's prefix.

#ifndef PSA_MODEL_BINDING_MIXERS_H_
#define PSA_MODEL_BINDING_MIXERS_H_

#include "model/binding/binder.h"
#include "model/config.h"
#include "model/weights.h"

namespace psa::model {

AttentionWeights Bind(Binder& binder, const TensorName& in, int hidden,
                      const AttentionConfig& config);
GatedDeltaNetWeights Bind(Binder& binder, const TensorName& in, int hidden,
                          const GatedDeltaNetConfig& config);

}  // namespace psa::model

#endif  // PSA_MODEL_BINDING_MIXERS_H_
