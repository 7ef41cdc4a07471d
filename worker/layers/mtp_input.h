#ifndef PSA_WORKER_LAYERS_MTP_INPUT_H_
#define PSA_WORKER_LAYERS_MTP_INPUT_H_

#include <memory>
#include <vector>

#include "model/weights.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// The start of a multi-token prediction (MTP) head. It norms each token's
// embedding and the hidden state before that token, and projects the pair.
class MtpInput {
 public:
  MtpInput(const model::MtpInputWeights& weights, WeightLoader& load,
           const LayerResources& resources);

  // Replaces the batch's embeddings with the input of the head's layer.
  void Forward(const Batch& batch, const kernels::Rows& embeddings);

 private:
  const LayerResources resources_;
  const std::array<int, 2> widths_;
  const RmsNorm embedding_norm_, hidden_norm_;
  const std::unique_ptr<kernels::Matrix> projection_;
  std::vector<int32_t> order_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_MTP_INPUT_H_
