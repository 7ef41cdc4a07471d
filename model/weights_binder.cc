#include "model/weights_binder.h"

#include <cstring>
#include <optional>
#include <string>
#include <utility>

#include "absl/strings/str_join.h"
#include "base/float16.h"
#include "model/errors.h"

namespace psa::model {
namespace {

// What each format calls a tensor, or a group of them.
struct Name {
  std::string gguf;
  std::string hugging_face;

  Name operator+(const Name& rest) const {
    return {gguf + rest.gguf, hugging_face + rest.hugging_face};
  }
};

// Hands out each tensor once. After an error its results are empty, and Finish
// reports the first one.
class Binder {
 public:
  Binder(FileFormat format, Family family, StoredTensors tensors)
      : format_(format), family_(family), unbound_(std::move(tensors)) {}

  Family family() const { return family_; }

  bool Has(const Name& name, absl::string_view suffix) const {
    return unbound_.contains(Spell(name, suffix));
  }

  Tensor Matrix(const Name& name, int64_t rows, int64_t columns) {
    const auto stored = Take(Spell(name, ".weight"), {rows, columns});
    if (!stored) return {};
    return {stored->type, rows, columns,
            reinterpret_cast<const std::byte*>(stored->bytes.data())};
  }

  std::vector<float> Norm(const Name& name, int64_t size) {
    std::vector<float> weights = Vector(Spell(name, ".weight"), size);
    // The converter to GGUF has already added Gemma's 1.
    if (family_ == Family::kGemma3 && format_ == FileFormat::kHuggingFace) {
      for (float& weight : weights) weight += 1;
    }
    return weights;
  }

  std::vector<float> Bias(const Name& name, int64_t size) {
    if (family_ != Family::kQwen2 && !Has(name, ".bias")) return {};
    return Vector(Spell(name, ".bias"), size);
  }

  absl::Status Finish() const {
    if (!status_.ok() || unbound_.empty()) return status_;
    return Unsupported("tensor ", Quoted(unbound_.begin()->first),
                       ", which has no place in the forward pass");
  }

 private:
  std::string Spell(const Name& name, absl::string_view suffix) const {
    return absl::StrCat(
        format_ == FileFormat::kGguf ? name.gguf : name.hugging_face, suffix);
  }

  std::optional<StoredTensor> Take(const std::string& name,
                                   const std::vector<int64_t>& shape) {
    auto node = unbound_.extract(name);
    if (node.empty()) {
      status_.Update(Malformed("tensor ", Quoted(name), " is missing"));
    } else if (node.mapped().shape != shape) {
      status_.Update(Malformed("tensor ", Quoted(name), " has the shape [",
                               absl::StrJoin(node.mapped().shape, ", "),
                               "], but the configuration calls for [",
                               absl::StrJoin(shape, ", "), "]"));
    }
    if (!status_.ok()) return std::nullopt;
    return std::move(node.mapped());
  }

  std::vector<float> Vector(const std::string& name, int64_t size) {
    const auto stored = Take(name, {size});
    if (!stored) return {};
    absl::StatusOr<std::vector<float>> values = ReadFloats(*stored);
    if (values.ok()) return *std::move(values);
    status_.Update(Locate(name, values.status()));
    return {};
  }

  FileFormat format_;
  Family family_;
  StoredTensors unbound_;
  absl::Status status_;
};

// Each of these binds one kind of half layer. `in` is the layer's prefix.

AttentionWeights Bind(Binder& binder, const Name& in, int hidden,
                      const AttentionConfig& config) {
  const Name query = in + Name{"attn_q", "self_attn.q_proj"};
  const Name key = in + Name{"attn_k", "self_attn.k_proj"};
  const Name value = in + Name{"attn_v", "self_attn.v_proj"};
  const int query_size = config.query_heads * config.head_size;
  const int kv_size = config.kv_heads * config.head_size;
  AttentionWeights weights = {.query = binder.Matrix(query, query_size, hidden),
                              .key = binder.Matrix(key, kv_size, hidden),
                              .value = binder.Matrix(value, kv_size, hidden),
                              .query_bias = binder.Bias(query, query_size),
                              .key_bias = binder.Bias(key, kv_size),
                              .value_bias = binder.Bias(value, kv_size)};
  if (binder.family() == Family::kGemma3 || binder.family() == Family::kQwen3) {
    weights.query_norm = binder.Norm(
        in + Name{"attn_q_norm", "self_attn.q_norm"}, config.head_size);
    weights.key_norm = binder.Norm(in + Name{"attn_k_norm", "self_attn.k_norm"},
                                   config.head_size);
  }
  weights.output = binder.Matrix(in + Name{"attn_output", "self_attn.o_proj"},
                                 hidden, query_size);
  return weights;
}

MlpWeights Bind(Binder& binder, const Name& in, int hidden,
                const MlpConfig& config) {
  const int size = config.size;
  return {binder.Matrix(in + Name{"ffn_gate", "mlp.gate_proj"}, size, hidden),
          binder.Matrix(in + Name{"ffn_up", "mlp.up_proj"}, size, hidden),
          binder.Matrix(in + Name{"ffn_down", "mlp.down_proj"}, hidden, size)};
}

LayerWeights BindLayer(Binder& binder, const ModelConfig& config,
                       size_t index) {
  const Name in = {absl::StrCat("blk.", index, "."),
                   absl::StrCat("model.layers.", index, ".")};
  const int hidden = config.hidden_size;
  const bool gemma = binder.family() == Family::kGemma3;

  LayerWeights layer;
  layer.mixer_norm =
      binder.Norm(in + Name{"attn_norm", "input_layernorm"}, hidden);
  std::visit([&](auto& kind) { layer.mixer = Bind(binder, in, hidden, kind); },
             config.layers[index].mixer);
  layer.feed_forward_norm =
      binder.Norm(in + Name{"ffn_norm", gemma ? "pre_feedforward_layernorm"
                                              : "post_attention_layernorm"},
                  hidden);
  std::visit(
      [&](auto& kind) { layer.feed_forward = Bind(binder, in, hidden, kind); },
      config.layers[index].feed_forward);
  if (gemma) {
    layer.post_mixer_norm = binder.Norm(
        in + Name{"post_attention_norm", "post_attention_layernorm"}, hidden);
    layer.post_feed_forward_norm = binder.Norm(
        in + Name{"post_ffw_norm", "post_feedforward_layernorm"}, hidden);
  }
  return layer;
}

}  // namespace

absl::StatusOr<ModelWeights> BindWeights(const ModelDescription& description,
                                         const ModelConfig& config,
                                         StoredTensors tensors) {
  Binder binder(description.format, description.family, std::move(tensors));
  ModelWeights weights;
  weights.embedding = binder.Matrix({"token_embd", "model.embed_tokens"},
                                    config.vocabulary_size, config.hidden_size);
  for (size_t i = 0; i < config.layers.size(); ++i) {
    weights.layers.push_back(BindLayer(binder, config, i));
  }
  weights.output_norm =
      binder.Norm({"output_norm", "model.norm"}, config.hidden_size);
  const Name output = {"output", "lm_head"};
  if (!description.tied_output || binder.Has(output, ".weight")) {
    weights.output =
        binder.Matrix(output, config.vocabulary_size, config.hidden_size);
  }
  // Some checkpoints store a tied matrix twice.
  if (description.tied_output) weights.output = weights.embedding;
  if (absl::Status status = binder.Finish(); !status.ok()) return status;
  return weights;
}

absl::StatusOr<std::vector<float>> ReadFloats(const StoredTensor& tensor) {
  const TensorTypeInfo info = InfoOf(tensor.type);
  if (info.run_weights != 1) {
    return Unsupported("tensor type ", info.name, " for a vector");
  }
  std::vector<float> values(tensor.bytes.size() / info.run_bytes);
  if (tensor.type == TensorType::kF32) {
    std::memcpy(values.data(), tensor.bytes.data(), tensor.bytes.size());
    return values;
  }
  for (size_t i = 0; i < values.size(); ++i) {
    uint16_t bits;
    std::memcpy(&bits, tensor.bytes.data() + i * sizeof bits, sizeof bits);
    values[i] = tensor.type == TensorType::kF16 ? HalfToFloat(bits)
                                                : Bfloat16ToFloat(bits);
  }
  return values;
}

}  // namespace psa::model
