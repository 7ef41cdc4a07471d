// Binds each kind of feed-forward block. `in` is the layer's prefix.

#ifndef PSA_MODEL_BINDING_FEED_FORWARDS_H_
#define PSA_MODEL_BINDING_FEED_FORWARDS_H_

#include "model/binding/binder.h"
#include "model/config.h"
#include "model/weights.h"

namespace psa::model {

MlpWeights Bind(Binder& binder, const TensorName& in, int hidden,
                const MlpConfig& config);
MoeWeights Bind(Binder& binder, const TensorName& in, int hidden,
                const MoeConfig& config);
ParallelMoeWeights Bind(Binder& binder, const TensorName& in, int hidden,
                        const ParallelMoeConfig& config);

}  // namespace psa::model

#endif  // PSA_MODEL_BINDING_FEED_FORWARDS_H_
