#ifndef PSA_WORKER_LAYERS_INKLING_MESSAGE_GATE_H_
#define PSA_WORKER_LAYERS_INKLING_MESSAGE_GATE_H_

#include <array>
#include <memory>

#include "worker/layers/layer.h"

namespace psa::worker {

// Mixes a message from a loop's last pass into one input of a layer.
class MessageGate {
 public:
  MessageGate(const model::MessageGateWeights& weights, float epsilon,
              WeightLoader& load, const LayerResources& resources);

  // `output` may be `input` or `message`.
  void Forward(const LayerPass& pass, const kernels::Rows& input,
               const kernels::Rows& message, const kernels::Rows& output) const;

 private:
  LayerResources resources_;
  float epsilon_;
  std::array<int, 4> widths_;
  std::unique_ptr<kernels::Matrix> down_, gain_, forget_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_INKLING_MESSAGE_GATE_H_
