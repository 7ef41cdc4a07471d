// A model's weights by role. Matrices are views into its mapped files; their
// shapes have been checked against the configuration.

#ifndef PSA_MODEL_WEIGHTS_H_
#define PSA_MODEL_WEIGHTS_H_

#include <variant>
#include <vector>

#include "base/tensor.h"
#include "model/config.h"

namespace psa::model {

// A vector is empty where the family has none. Norm weights are ready to
// multiply by: Gemma's "1 +" is already in them.

struct AttentionWeights {
  using Config = AttentionConfig;

  Tensor query, key, value;
  std::vector<float> query_bias, key_bias, value_bias;
  // RMS norms over each head, before RoPE.
  std::vector<float> query_norm, key_norm;
  Tensor output;
};

struct MlpWeights {
  using Config = MlpConfig;

  Tensor gate, up, down;
};

// A post-norm applies to a half's output before that joins the residual stream.
struct LayerWeights {
  std::vector<float> mixer_norm, post_mixer_norm;
  std::variant<AttentionWeights> mixer;
  std::vector<float> feed_forward_norm, post_feed_forward_norm;
  std::variant<MlpWeights> feed_forward;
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
