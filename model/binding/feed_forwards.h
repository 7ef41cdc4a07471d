// Binds each kind of feed-forward block. `in` is the layer's prefix.

#ifndef PSA_MODEL_BINDING_FEED_FORWARDS_H_
#define PSA_MODEL_BINDING_FEED_FORWARDS_H_

#include <vector>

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

// Binds experts whose gate and `up` share a tensor, in which their rows take
// turns. A `Projection` reads one tensor of all the experts, as PackedExperts
// does.
template <typename Projection>
std::vector<MlpWeights> BindInterleaved(Binder& binder,
                                        const TensorName& gate_up_name,
                                        const TensorName& down_name, int hidden,
                                        const MoeConfig& config) {
  const int size = config.expert.size;
  const Projection both(binder, gate_up_name, config.experts, 2 * size, hidden);
  const Projection down(binder, down_name, config.experts, hidden, size);
  std::vector<MlpWeights> experts;
  for (int i = 0; i < config.experts && binder.ok(); ++i)
    experts.push_back(
        {both.Rows(i, 0, 2), both.Rows(i, 1, 2), down.Rows(i, 0, 1)});
  return experts;
}

}  // namespace psa::model

#endif  // PSA_MODEL_BINDING_FEED_FORWARDS_H_
