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

// Of a convolution over time.
struct ShortConvWeights {
  // [conv_size][channel], the oldest input's first.
  std::vector<float> taps;
  // If it has rows, each token adds taps of its own for each head, the newest
  // input's first.
  WeightMatrix dynamic_taps;
};

// Mixes a message from the last pass of a loop into an input.
struct MessageGateWeights {
  WeightMatrix down, gain, forget;
};

// What a layer of Inkling 2 has beside its attention's and experts' matrices.
struct InklingLayerWeights {
  // Rows that mix the blocks: for attention none in the first layer, else one,
  // or one each for queries, keys and values.
  std::vector<float> attention_queries, feed_forward_query;
  // A layer with full attention has these beside `mixer_norm`.
  std::vector<float> key_input_norm, value_input_norm;
  ShortConvWeights key_conv, value_conv, attention_conv, feed_forward_conv;
  WeightMatrix sinks, relative_states;
  // Multiply each channel of each head, before it is clipped.
  std::vector<float> query_scales, relative_scales;
  // [relative_size][distance].
  std::vector<float> relative_biases;
  // A layer in the loop has four of each: for the inputs of its queries, keys,
  // values and experts.
  std::vector<float> message_queries;
  std::vector<MessageGateWeights> message_gates;
};

// A post-norm applies to a half's output before that joins the residual stream.
struct LayerWeights {
  std::vector<float> mixer_norm, post_mixer_norm;
  std::variant<AttentionWeights, GatedDeltaNetWeights> mixer;
  std::vector<float> feed_forward_norm, post_feed_forward_norm;
  std::variant<MlpWeights, MoeWeights, ParallelMoeWeights> feed_forward;
  PerLayerWeights per_layer;
  std::optional<InklingLayerWeights> inkling;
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
  std::vector<float> embedding_norm;
  // A row is a token's embedding for each layer.
  Tensor per_layer_embedding;
  std::vector<float> per_layer_projection_norm;
  // Only an MTP head has this, and it has no `output`.
  std::optional<MtpInputWeights> mtp_input;
  // Each once, however often it runs.
  std::vector<LayerWeights> layers;
  // Mixes Inkling 2's blocks for the last norm.
  std::vector<float> output_query;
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
