// A model's weights by role. Matrices are views into its mapped files; their
// shapes have been checked against the configuration.

#ifndef PSA_MODEL_WEIGHTS_H_
#define PSA_MODEL_WEIGHTS_H_

#include <vector>

#include "base/tensor.h"

namespace psa::model {

// A vector is empty where the family has none. Norm weights are ready to
// multiply by: Gemma's "1 +" is already in them.
struct LayerWeights {
  std::vector<float> attention_norm;
  Tensor query, key, value;
  std::vector<float> query_bias, key_bias, value_bias;
  // RMS norms over each head, before RoPE.
  std::vector<float> query_norm, key_norm;
  Tensor attention_output;
  // Applied to the attention's output before it joins the residual stream.
  std::vector<float> post_attention_norm;

  std::vector<float> feed_forward_norm;
  Tensor gate, up, down;
  std::vector<float> post_feed_forward_norm;
};

struct ModelWeights {
  Tensor embedding;
  std::vector<LayerWeights> layers;
  std::vector<float> output_norm;
  // The same view as `embedding` where the two are tied.
  Tensor output;
};

}  // namespace psa::model

#endif  // PSA_MODEL_WEIGHTS_H_
