#include "model/family.h"

#include <algorithm>
#include <cmath>

#include "absl/strings/str_join.h"
#include "base/status_macros.h"
#include "model/errors.h"

namespace psa::model {
namespace {

constexpr int kMaxContext = 1 << 30;

struct Architecture {
  FileFormat format;
  absl::string_view name;
  Family family;
};

constexpr Architecture kArchitectures[] = {
    {FileFormat::kGguf, "llama", Family::kLlama},
    {FileFormat::kGguf, "qwen2", Family::kQwen2},
    {FileFormat::kGguf, "qwen3", Family::kQwen3},
    {FileFormat::kGguf, "gemma3", Family::kGemma3},
    {FileFormat::kHuggingFace, "llama", Family::kLlama},
    {FileFormat::kHuggingFace, "mistral", Family::kLlama},
    {FileFormat::kHuggingFace, "qwen2", Family::kQwen2},
    {FileFormat::kHuggingFace, "qwen3", Family::kQwen3},
    {FileFormat::kHuggingFace, "gemma3", Family::kGemma3},
    {FileFormat::kHuggingFace, "gemma3_text", Family::kGemma3},
};

// The limits keep every product of two sizes that is an int from overflowing.
absl::Status CheckSizes(const ModelDescription& description,
                        const AttentionConfig& attention) {
  const ModelConfig& config = description.sizes;
  const struct {
    absl::string_view name;
    int value;
    int most;
  } sizes[] = {
      {"number of layers", description.layer_count, 1 << 10},
      {"vocabulary size", config.vocabulary_size, kMaxVocabularySize},
      {"context length", config.max_context, kMaxContext},
      {"hidden size", config.hidden_size, 1 << 17},
      {"feed-forward size", description.mlp.size, 1 << 19},
      {"number of heads", attention.query_heads, 1 << 10},
      {"number of KV heads", attention.kv_heads, 1 << 10},
      {"head size", attention.head_size, 1 << 12},
  };
  for (const auto& [name, value, most] : sizes) {
    if (value < 1 || value > most) {
      return Malformed("the ", name, " is ", value, ", not from 1 to ", most);
    }
  }
  if (attention.query_heads % attention.kv_heads != 0) {
    return Malformed(attention.query_heads, " heads cannot share ",
                     attention.kv_heads, " KV heads evenly");
  }
  if (attention.head_size % 2 != 0) {
    return Malformed("the head size, ", attention.head_size, ", is odd");
  }
  if (!(config.norm_epsilon >= 0 && config.norm_epsilon < 1)) {
    return Malformed("the norm's epsilon is ", config.norm_epsilon);
  }
  return absl::OkStatus();
}

bool Slides(const ModelDescription& description, int layer) {
  if (description.sliding_window == 0) return false;
  if (!description.sliding_layers.empty()) {
    return description.sliding_layers[layer];
  }
  const int period = description.full_layer_period;
  return layer >= description.first_sliding_layer &&
         (period == 0 || (layer + 1) % period != 0);
}

}  // namespace

absl::StatusOr<Family> FindFamily(FileFormat format,
                                  absl::string_view architecture) {
  std::vector<absl::string_view> supported;
  for (const Architecture& known : kArchitectures) {
    if (known.format != format) continue;
    if (known.name == architecture) return known.family;
    supported.push_back(known.name);
  }
  return Unsupported("architecture ", Quoted(architecture),
                     "; these are supported: ", absl::StrJoin(supported, ", "));
}

absl::StatusOr<ModelConfig> ResolveConfig(const ModelDescription& description) {
  ModelConfig config = description.sizes;
  AttentionConfig attention = description.attention;
  if (attention.kv_heads == 0) attention.kv_heads = attention.query_heads;
  if (attention.head_size == 0 && attention.query_heads > 0) {
    attention.head_size = config.hidden_size / attention.query_heads;
  }
  PSA_RETURN_IF_ERROR(CheckSizes(description, attention));
  if (!description.sliding_layers.empty() &&
      std::ssize(description.sliding_layers) != description.layer_count) {
    return Malformed("there are ", description.sliding_layers.size(),
                     " layer types for ", description.layer_count, " layers");
  }

  const bool gemma = description.family == Family::kGemma3;
  config.embedding_scale = gemma ? std::sqrt(config.hidden_size) : 1;
  attention.scale = 1 / std::sqrt(description.attention_divisor > 0
                                      ? description.attention_divisor
                                      : attention.head_size);
  // The converter to GGUF reorders the rows of Llama's queries and keys.
  config.rope_interleaved = description.format == FileFormat::kGguf &&
                            description.family == Family::kLlama;

  const RopeSettings& rope = description.rope;
  PSA_ASSIGN_OR_RETURN(config.ropes.emplace_back(),
                       ResolveRope(rope, attention.head_size));
  if (gemma) {
    PSA_ASSIGN_OR_RETURN(
        config.ropes.emplace_back(),
        ResolveRope(description.sliding_rope, attention.head_size));
  }
  // People turn YaRN on by adding its settings and leaving the length alone.
  if (rope.scaling == "yarn") {
    config.max_context = std::clamp<double>(rope.original_context * rope.factor,
                                            config.max_context, kMaxContext);
  }

  for (int i = 0; i < description.layer_count; ++i) {
    config.layers.push_back(
        {attention, MlpConfig{description.mlp.size, /*gelu=*/gemma}});
    auto& layer = std::get<AttentionConfig>(config.layers.back().mixer);
    if (!Slides(description, i)) continue;
    if (gemma) layer.rope = 1;
    // A window that holds the whole context is full attention, which may then
    // be sparse.
    if (description.sliding_window < config.max_context) {
      layer.sliding_window = description.sliding_window;
    }
  }
  return config;
}

}  // namespace psa::model
