// A model's weights by role. Their shapes have been checked against the
// configuration.

#ifndef PSA_MODEL_WEIGHTS_H_
#define PSA_MODEL_WEIGHTS_H_

#include <cstddef>
#include <functional>
#include <optional>
#include <variant>
#include <vector>

#include "absl/strings/string_view.h"
#include "base/tensor.h"
#include "model/config.h"

namespace psa::model {

// Most are views of a file. One that its file stores in another order has no
// `data`, and is put together only while it loads.
struct WeightMatrix : Tensor {
  // Writes the matrix's bytes.
  std::function<void(std::byte*)> rearrange;
  // The parts of the files which that reads.
  std::vector<absl::string_view> sources;
};

// A vector is empty, and a matrix has no rows, where the family has none. Norm
// weights are ready to multiply by: a family's "1 +" is already in them.

struct AttentionWeights {
  using Config = AttentionConfig;

  WeightMatrix query, key, value, gate;
  std::vector<float> query_bias, key_bias, value_bias;
  // RMS norms over each head, before RoPE.
  std::vector<float> query_norm, key_norm, value_norm;
  // One for each query head.
  std::vector<float> sinks;
  WeightMatrix output;
  std::vector<float> output_bias;
};

struct GatedDeltaNetWeights {
  using Config = GatedDeltaNetConfig;

  // `input` gives the queries, keys and values.
  WeightMatrix input, gate, alpha, beta;
  // [conv_size][channel].
  std::vector<float> conv_taps;
  // One for each value head. The rates are negative.
  std::vector<float> decay_rates, decay_biases;
  std::vector<float> output_norm;
  WeightMatrix output;
};

struct MlpWeights {
  using Config = MlpConfig;

  WeightMatrix gate, up, down;
  // Only experts have these.
  std::vector<float> gate_bias, up_bias, down_bias;
};

struct MoeWeights {
  using Config = MoeConfig;

  // If there is one, the router reads the residual stream through this.
  std::vector<float> router_norm;
  WeightMatrix router;
  std::vector<float> router_bias;
  // Multiply each expert's weight.
  std::vector<float> expert_scales;
  // The shared one last.
  std::vector<MlpWeights> experts;
  WeightMatrix shared_gate;
};

struct ParallelMoeWeights {
  using Config = ParallelMoeConfig;

  MlpWeights mlp;
  MoeWeights moe;
  std::vector<float> post_mlp_norm, moe_norm, post_moe_norm;
};

// How one layer takes in its own embedding of a token.
struct PerLayerWeights {
  // From the token's usual embedding.
  WeightMatrix projection;
  WeightMatrix gate, output;
  std::vector<float> output_norm;
};

// A post-norm applies to a half's output before that joins the residual stream.
struct LayerWeights {
  std::vector<float> mixer_norm, post_mixer_norm;
  std::variant<AttentionWeights, GatedDeltaNetWeights> mixer;
  std::vector<float> feed_forward_norm, post_feed_forward_norm;
  std::variant<MlpWeights, MoeWeights, ParallelMoeWeights> feed_forward;
  PerLayerWeights per_layer;
  // Multiplies the residual stream at the layer's end.
  float output_scale = 1;
};

// How an MTP head joins a token's embedding to the hidden state before it.
struct MtpInputWeights {
  std::vector<float> embedding_norm, hidden_norm;
  // Its first half of columns takes the embedding.
  WeightMatrix projection;
};

struct ModelWeights {
  Tensor embedding;
  // A row is a token's embedding for each layer.
  Tensor per_layer_embedding;
  std::vector<float> per_layer_projection_norm;
  // Only an MTP head has this, and it has no `output`.
  std::optional<MtpInputWeights> mtp_input;
  std::vector<LayerWeights> layers;
  std::vector<float> output_norm;
  Tensor output;
  // Whether the configuration ties `output` to `embedding`. They are then one
  // view, unless the files have both.
  bool tied_output = false;
  // The shapes of all that a back end copies, to tell the memory needed.
  std::vector<Tensor> matrices;
};

}  // namespace psa::model

#endif  // PSA_MODEL_WEIGHTS_H_
