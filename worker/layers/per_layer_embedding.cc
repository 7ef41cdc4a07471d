#include "worker/layers/per_layer_embedding.h"

#include <cmath>
#include <numbers>

#include "base/status_macros.h"

namespace psa::worker {
namespace {

// A layer's input is its embedding plus a projection of the usual one, times
// this.
constexpr float kShare = 1 / std::numbers::sqrt2_v<float>;

}  // namespace

PerLayerEmbedding::PerLayerEmbedding(const model::Model& model,
                                     WeightLoader& load,
                                     const LayerResources& resources)
    : size_(model.config().per_layer_size),
      hidden_size_(model.config().hidden_size),
      resources_(resources),
      table_(model, model.weights().per_layer_embedding),
      row_(model.weights().per_layer_embedding.columns) {
  const model::ModelWeights& weights = model.weights();
  load.Hash(weights.per_layer_embedding);
  std::vector<float> norm = weights.per_layer_projection_norm;
  for (float& weight : norm) weight *= kShare;
  projection_norm_ = load.Norm(norm);
  // The same as dividing the projection by the root of the hidden size first.
  projection_norm_.epsilon *= hidden_size_;
  for (const model::LayerWeights& layer : weights.layers) {
    const model::PerLayerWeights& own = layer.per_layer;
    layers_.push_back({load(own.projection), load(own.gate), load(own.output),
                       load.Norm(own.output_norm)});
  }
  resources.workspace.Reserve(std::array{size_, size_});
}

absl::Status PerLayerEmbedding::Allocate(int max_rows) {
  PSA_RETURN_IF_ERROR(CheckWidth("size of a layer's embedding", size_));
  PSA_ASSIGN_OR_RETURN(embeddings_, resources_.backend.Allocate(
                                        int64_t{max_rows} * hidden_size_));
  PSA_ASSIGN_OR_RETURN(
      inputs_, resources_.backend.Allocate(max_rows * std::ssize(row_)));
  return absl::OkStatus();
}

absl::Status PerLayerEmbedding::Embed(const Batch& batch,
                                      const kernels::Rows& embeddings) {
  const float scale = kShare * std::sqrt(size_);
  staging_.resize(batch.rows * row_.size());
  int64_t row = 0;
  for (const BatchEntry& entry : batch.entries) {
    for (const int32_t token : entry.tokens) {
      PSA_RETURN_IF_ERROR(table_.Read(token, row_));
      for (int64_t layer = 0; layer < std::ssize(layers_); ++layer) {
        float* const to = &staging_[(layer * batch.rows + row) * size_];
        for (int i = 0; i < size_; ++i) to[i] = scale * row_[layer * size_ + i];
      }
      ++row;
    }
  }
  resources_.backend.Upload(staging_, inputs_.get());
  resources_.backend.Copy(embeddings.data, embeddings.size() * sizeof(float),
                          embeddings_.get());
  return absl::OkStatus();
}

void PerLayerEmbedding::AddTo(const LayerPass& pass,
                              const kernels::Rows& scratch) const {
  kernels::Backend& backend = resources_.backend;
  const Layer& layer = layers_[pass.layer];
  const int rows = pass.batch.rows, decode_rows = pass.batch.decode_rows;
  const auto [input, gate] =
      resources_.workspace.Take(rows, std::array{size_, size_});
  backend.MatMul({embeddings_.get(), rows, hidden_size_}, decode_rows,
                 {{kernels::Product{layer.projection.get(), input}}});
  projection_norm_(input, input);
  backend.Add({inputs_.get() + pass.layer * input.size(), rows, size_}, input);

  backend.MatMul(pass.residual, decode_rows,
                 {{kernels::Product{layer.gate.get(), gate}}});
  backend.Gate(gate, input, /*gelu=*/true);
  backend.MatMul(gate, decode_rows,
                 {{kernels::Product{layer.output.get(), scratch}}});
  layer.output_norm(scratch, scratch);
  backend.Add(scratch, pass.residual);
}

}  // namespace psa::worker
