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

void RequireSoundLayer(const ModelConfig& config, const LayerConfig& shape,
                       const LayerWeights& layer) {
  const int hidden = config.hidden_size;
  RequireSizeIfAny(layer.mixer_norm, hidden);
  RequireSizeIfAny(layer.feed_forward_norm, hidden);

  const auto& heads = std::get<AttentionConfig>(shape.mixer);
  const auto& attention = std::get<AttentionWeights>(layer.mixer);
  const int queries = heads.query_heads * heads.head_size;
  const int keys = heads.kv_heads * heads.head_size;
  Require(std::isfinite(heads.scale) && heads.sliding_window >= 0,
          "a layer's scale and window are sound");
  Require(std::ssize(config.ropes.at(heads.rope).frequencies) * 2 ==
              heads.head_size,
          "each pair of channels has a frequency");
  RequireShape(attention.query, queries, hidden);
  RequireShape(attention.key, keys, hidden);
  RequireShape(attention.value, keys, hidden);
  RequireShape(attention.output, hidden, queries);
  RequireSizeIfAny(attention.query_bias, queries);
  RequireSizeIfAny(attention.key_bias, keys);
  RequireSizeIfAny(attention.value_bias, keys);
  RequireSizeIfAny(attention.query_norm, heads.head_size);
  RequireSizeIfAny(attention.key_norm, heads.head_size);

  const int size = std::get<MlpConfig>(shape.feed_forward).size;
  const auto& mlp = std::get<MlpWeights>(layer.feed_forward);
  RequireShape(mlp.gate, size, hidden);
  RequireShape(mlp.up, size, hidden);
  RequireShape(mlp.down, hidden, size);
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
  Require(weights.layers.size() == config.layers.size(),
          "every layer has weights");
  RequireShape(weights.embedding, config.vocabulary_size, config.hidden_size);
  RequireShape(weights.output, config.vocabulary_size, config.hidden_size);
  for (size_t i = 0; i < config.layers.size(); ++i)
    RequireSoundLayer(config, config.layers[i], weights.layers[i]);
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
