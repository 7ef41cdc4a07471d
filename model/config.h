// The shape of a decoder-only transformer. One forward pass reads this; what
// sets a family apart is resolved when its files are opened.

#ifndef PSA_MODEL_CONFIG_H_
#define PSA_MODEL_CONFIG_H_

#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "model/inkling/config.h"

namespace psa::model {

inline constexpr int kMaxVocabularySize = 1 << 22;

// Rotary position embedding: pair i of a head rotates by position * frequency
// i.
struct RopeConfig {
  // One for each pair of channels, with any scaling applied. The pairs may
  // cover only the first of a head's channels.
  std::vector<float> frequencies;
  // Multiplies the cosines and sines (YaRN).
  float magnitude = 1;
  // Unless the length is 0, a query is also multiplied by
  // 1 + temperature * log(1 + floor(position / temperature_length)).
  float temperature = 0;
  int temperature_length = 0;
};

struct AttentionConfig {
  bool operator==(const AttentionConfig&) const = default;

  int query_heads = 0;
  // Divides `query_heads`.
  int kv_heads = 0;
  int head_size = 0;
  // Multiplies q·k before the softmax.
  float scale = 1;
  // A token attends to this many tokens, itself included; 0 for all.
  int sliding_window = 0;
  // An index into ModelConfig::ropes; none if the layer encodes no positions.
  std::optional<int> rope = 0;
  // Whether a sigmoid gate, projected as the queries are, scales the output.
  bool gated = false;
  // Whether the values are the keys, as those are before their norm and RoPE.
  bool keys_as_values = false;
  // The earlier layer whose keys and values it reads, if it has none of its
  // own.
  std::optional<int> kv_layer;
};

// A recurrent mixer, whose state has one size however long the context is. See
// "Gated Delta Networks", arXiv:2412.06464.
struct GatedDeltaNetConfig {
  bool operator==(const GatedDeltaNetConfig&) const = default;

  // Divides `value_heads`.
  int key_heads = 0;
  int value_heads = 0;
  int key_size = 0;
  int value_size = 0;
  // The tokens that its convolution covers.
  int conv_size = 0;
  // Whether value head i has key head i % key_heads. If not, neighbours share
  // one.
  bool tiled_heads = false;
};

// down(activation(gate(x)) * up(x)).
struct MlpConfig {
  bool operator==(const MlpConfig&) const = default;

  int size = 0;
  // Whether the activation is GELU (in its tanh form), and not SiLU.
  bool gelu = false;
};

// A mixture of experts: a router chooses some MLPs for each token, and weighs
// them by the softmax of its logits.
struct MoeConfig {
  bool operator==(const MoeConfig&) const = default;

  int experts = 0;
  int experts_used = 0;
  MlpConfig expert;
  // Whether the softmax is over the chosen experts, and not over all.
  bool normalize = true;
  // Of one more expert, which every token uses under a sigmoid gate; 0 for
  // none.
  int shared_size = 0;
  // Unless the limit is 0, the activation is gpt-oss's clamped SwiGLU.
  float swiglu_limit = 0;
  float swiglu_alpha = 1.702;
  // Unless they are 0, the activation is
  //   softcap(gate, gate_cap) * sigmoid(gate) * softcap(up, up_cap).
  float gate_cap = 0;
  float up_cap = 0;
  // Whether an expert's weight is the sigmoid of its logit, as a share of those
  // chosen. The router's bias then bears only on the choice.
  bool sigmoid = false;
  // Multiplies every expert's weight.
  float weight_scale = 1;
};

// The sum of an MLP and a mixture of experts, each with norms of its own.
struct ParallelMoeConfig {
  bool operator==(const ParallelMoeConfig&) const = default;

  MlpConfig mlp;
  MoeConfig moe;
};

// Each half has an alternative for every kind that worker/layers implements.
struct LayerConfig {
  bool operator==(const LayerConfig&) const = default;

  std::variant<AttentionConfig, GatedDeltaNetConfig> mixer;
  std::variant<MlpConfig, MoeConfig, ParallelMoeConfig> feed_forward;
};

// How the model's makers would have it sampled. The values are unchecked.
struct SamplingDefaults {
  std::optional<double> temperature, top_k, top_p, min_p;
  std::optional<double> repetition_penalty, penalty_last_n;
};

struct ModelConfig {
  // As the file names it, such as "llama".
  std::string architecture;
  int vocabulary_size = 0;
  int max_context = 0;
  int hidden_size = 0;
  float norm_epsilon = 0;
  // That of the norms after each half of a layer, if it is another.
  std::optional<float> post_norm_epsilon;
  // Multiplies a token's embedding.
  float embedding_scale = 1;
  // Whether RoPE pairs channels (2i, 2i + 1), and not (i, i + head_size / 2).
  bool rope_interleaved = false;
  std::vector<RopeConfig> ropes;
  // In the order in which they run. A layer that runs again is here again.
  std::vector<LayerConfig> layers;
  // If set, they are joined as in Inkling 2, and not by a residual stream.
  std::optional<InklingConfig> inkling;
  // Of the embedding that each layer has of a token; 0 for none.
  int per_layer_size = 0;
  // Unless it is 0, a logit becomes cap * tanh(logit / cap).
  float logit_softcap = 0;
  // Never to be generated, as they stand for images or sound.
  std::vector<int> suppressed_tokens;
  SamplingDefaults sampling;
};

}  // namespace psa::model

#endif  // PSA_MODEL_CONFIG_H_
