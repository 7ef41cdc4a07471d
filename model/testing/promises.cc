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

void RequireSoundLayer(const ModelConfig& config, const LayerWeights& layer) {
  const int hidden = config.hidden_size;
  const int queries = config.query_heads * config.head_size;
  const int keys = config.kv_heads * config.head_size;
  RequireShape(layer.query, queries, hidden);
  RequireShape(layer.key, keys, hidden);
  RequireShape(layer.value, keys, hidden);
  RequireShape(layer.attention_output, hidden, queries);
  RequireShape(layer.gate, config.feed_forward_size, hidden);
  RequireShape(layer.up, config.feed_forward_size, hidden);
  RequireShape(layer.down, hidden, config.feed_forward_size);
  RequireSizeIfAny(layer.attention_norm, hidden);
  RequireSizeIfAny(layer.feed_forward_norm, hidden);
  RequireSizeIfAny(layer.query_bias, queries);
  RequireSizeIfAny(layer.key_bias, keys);
  RequireSizeIfAny(layer.value_bias, keys);
  RequireSizeIfAny(layer.query_norm, config.head_size);
  RequireSizeIfAny(layer.key_norm, config.head_size);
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
  Require(finite(config.attention_scale) && finite(config.embedding_scale),
          "the scales are finite");
  for (const RopeConfig& rope : config.ropes) {
    Require(std::ssize(rope.frequencies) * 2 == config.head_size,
            "each pair of channels has a frequency");
    Require(
        finite(rope.magnitude) && std::ranges::all_of(rope.frequencies, finite),
        "RoPE is finite");
  }
  for (const LayerConfig& layer : config.layers) {
    Require(layer.sliding_window >= 0 && layer.rope < std::ssize(config.ropes),
            "a layer's window and RoPE exist");
  }
  Require(weights.layers.size() == config.layers.size(),
          "every layer has weights");
  RequireShape(weights.embedding, config.vocabulary_size, config.hidden_size);
  RequireShape(weights.output, config.vocabulary_size, config.hidden_size);
  for (const LayerWeights& layer : weights.layers) {
    RequireSoundLayer(config, layer);
  }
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
