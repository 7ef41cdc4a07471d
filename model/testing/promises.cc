#include "model/testing/promises.h"

#include <algorithm>
#include <cmath>

#include "base/fuzzing/target.h"

namespace psa::model {
namespace {

void RequireShape(const Tensor& matrix, int64_t rows, int64_t columns) {
  Require(matrix.rows == rows && matrix.columns == columns &&
              columns % InfoOf(matrix.type).run_weights == 0,
          "a matrix has the shape that the configuration gives");
}

void RequireSizeIfAny(const std::vector<float>& vector, int64_t size) {
  Require(vector.empty() || std::ssize(vector) == size,
          "a vector has the size that the configuration gives");
}

// Each of these takes one kind of half layer.

void RequireSound(const ModelConfig& config, const AttentionConfig& heads,
                  const AttentionWeights& attention) {
  const int hidden = config.hidden_size;
  const int queries = heads.query_heads * heads.head_size;
  const int keys = heads.kv_heads * heads.head_size;
  Require(std::isfinite(heads.scale) && heads.sliding_window >= 0,
          "a layer's scale and window are sound");
  if (heads.rope) {
    const int rotating =
        2 * std::ssize(config.ropes.at(*heads.rope).frequencies);
    Require(rotating == heads.head_size ||
                (heads.gated && rotating < heads.head_size),
            "each pair of channels has a frequency, but with partial RoPE");
  }
  RequireShape(attention.query, queries, hidden);
  if (heads.gated) RequireShape(attention.gate, queries, hidden);
  if (!heads.kv_layer) RequireShape(attention.key, keys, hidden);
  if (!heads.kv_layer && !heads.keys_as_values)
    RequireShape(attention.value, keys, hidden);
  RequireShape(attention.output, hidden, queries);
  RequireSizeIfAny(attention.query_bias, queries);
  RequireSizeIfAny(attention.key_bias, keys);
  RequireSizeIfAny(attention.value_bias, keys);
  RequireSizeIfAny(attention.query_norm, heads.head_size);
  RequireSizeIfAny(attention.key_norm, heads.head_size);
  RequireSizeIfAny(attention.sinks, heads.query_heads);
}

void RequireSound(const ModelConfig& config, const GatedDeltaNetConfig& shape,
                  const GatedDeltaNetWeights& net) {
  const int values = shape.value_heads * shape.value_size;
  const int channels = 2 * shape.key_heads * shape.key_size + values;
  RequireShape(net.input, channels, config.hidden_size);
  RequireShape(net.gate, values, config.hidden_size);
  RequireShape(net.alpha, shape.value_heads, config.hidden_size);
  RequireShape(net.beta, shape.value_heads, config.hidden_size);
  RequireShape(net.output, config.hidden_size, values);
  RequireSizeIfAny(net.conv_taps, int64_t{channels} * shape.conv_size);
}

void RequireSound(const ModelConfig& config, const MlpConfig& shape,
                  const MlpWeights& mlp) {
  RequireShape(mlp.gate, shape.size, config.hidden_size);
  RequireShape(mlp.up, shape.size, config.hidden_size);
  RequireShape(mlp.down, config.hidden_size, shape.size);
  RequireSizeIfAny(mlp.gate_bias, shape.size);
  RequireSizeIfAny(mlp.up_bias, shape.size);
  RequireSizeIfAny(mlp.down_bias, config.hidden_size);
}

void RequireSound(const ModelConfig& config, const MoeConfig& shape,
                  const MoeWeights& moe) {
  Require(std::ssize(moe.experts) ==
                  shape.experts + (shape.shared_size > 0 ? 1 : 0) &&
              shape.experts_used <= shape.experts,
          "every expert has weights");
  RequireShape(moe.router, shape.experts, config.hidden_size);
  for (int i = 0; i < std::ssize(moe.experts); ++i)
    RequireSound(
        config, i < shape.experts ? shape.expert : MlpConfig{shape.shared_size},
        moe.experts[i]);
}

void RequireSound(const ModelConfig& config, const ParallelMoeConfig& shape,
                  const ParallelMoeWeights& block) {
  RequireSound(config, shape.mlp, block.mlp);
  RequireSound(config, shape.moe, block.moe);
}

void RequireSoundLayer(const ModelConfig& config, const LayerConfig& shape,
                       const LayerWeights& layer) {
  RequireSizeIfAny(layer.mixer_norm, config.hidden_size);
  RequireSizeIfAny(layer.feed_forward_norm, config.hidden_size);
  const auto half = [&](const auto& shapes, const auto& weights) {
    std::visit(
        [&]<typename Kind>(const Kind& kind) {
          RequireSound(config, std::get<typename Kind::Config>(shapes), kind);
        },
        weights);
  };
  half(shape.mixer, layer.mixer);
  half(shape.feed_forward, layer.feed_forward);
}

}  // namespace

void RequireWithin(const StoredTensors& tensors, absl::string_view file) {
  for (const auto& [name, tensor] : tensors) {
    Require(tensor.bytes.begin() >= file.begin() &&
                tensor.bytes.end() <= file.end(),
            "a tensor lies within its file");
  }
}

void RequireSound(const ModelConfig& config, const ModelWeights& weights) {
  const auto finite = [](float value) { return std::isfinite(value); };
  Require(finite(config.embedding_scale), "the scale is finite");
  for (const RopeConfig& rope : config.ropes) {
    Require(
        finite(rope.magnitude) && std::ranges::all_of(rope.frequencies, finite),
        "RoPE is finite");
  }
  const LayerLoop loop = config.inkling ? config.inkling->loop : LayerLoop();
  Require(weights.layers.size() + loop.repeats() == config.layers.size(),
          "every layer has weights");
  RequireShape(weights.embedding, config.vocabulary_size, config.hidden_size);
  RequireShape(weights.output, config.vocabulary_size, config.hidden_size);
  for (size_t i = 0; i < config.layers.size(); ++i)
    RequireSoundLayer(config, config.layers[i],
                      weights.layers[loop.StoredLayerOf(i)]);
}

std::vector<TinyModel> SeedModels() {
  std::vector<TinyModel> models = {TinyLlama2(), TinyLlama3(), TinyMistral(),
                                   TinyQwen2(),  TinyQwen3(),  TinyGemma3()};
  for (TinyModel& model : models) {
    model.layers = model.kv_heads = 1;
    model.hidden_size = model.feed_forward_size = model.query_heads = 2;
    model.head_size = 4;
  }
  return models;
}

}  // namespace psa::model
