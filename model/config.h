// The shape of a decoder-only transformer. One forward pass reads this; what
// sets a family apart is resolved when its files are opened.

#ifndef PSA_MODEL_CONFIG_H_
#define PSA_MODEL_CONFIG_H_

#include <string>
#include <variant>
#include <vector>

namespace psa::model {

inline constexpr int kMaxVocabularySize = 1 << 22;

// Rotary position embedding: pair i of a head rotates by position * frequency
// i.
struct RopeConfig {
  // One for each pair of a head's channels, with any scaling applied.
  std::vector<float> frequencies;
  // Multiplies the cosines and sines (YaRN).
  float magnitude = 1;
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
  // An index into ModelConfig::ropes.
  int rope = 0;
};

// down(activation(gate(x)) * up(x)).
struct MlpConfig {
  bool operator==(const MlpConfig&) const = default;

  int size = 0;
  // Whether the activation is GELU (in its tanh form), and not SiLU.
  bool gelu = false;
};

// Each half has an alternative for every kind that worker/layers implements.
struct LayerConfig {
  bool operator==(const LayerConfig&) const = default;

  std::variant<AttentionConfig> mixer;
  std::variant<MlpConfig> feed_forward;
};

struct ModelConfig {
  // As the file names it, such as "llama".
  std::string architecture;
  int vocabulary_size = 0;
  int max_context = 0;
  int hidden_size = 0;
  float norm_epsilon = 0;
  // Multiplies a token's embedding.
  float embedding_scale = 1;
  // Whether RoPE pairs channels (2i, 2i + 1), and not (i, i + head_size / 2).
  bool rope_interleaved = false;
  std::vector<RopeConfig> ropes;
  std::vector<LayerConfig> layers;
};

}  // namespace psa::model

#endif  // PSA_MODEL_CONFIG_H_
