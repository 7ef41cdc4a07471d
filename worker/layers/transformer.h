#ifndef PSA_WORKER_LAYERS_TRANSFORMER_H_
#define PSA_WORKER_LAYERS_TRANSFORMER_H_

#include <memory>
#include <vector>

#include "absl/status/statusor.h"
#include "kernels/backend.h"
#include "model/model.h"
#include "worker/attention/paged_attention.h"
#include "worker/batch.h"
#include "worker/engine/engine_options.h"
#include "worker/layers/embedding_table.h"
#include "worker/layers/weight_loader.h"

namespace psa::worker {

// The forward pass, for every family of models.
class Transformer {
 public:
  // `model` and `backend` must outlive the result.
  static absl::StatusOr<std::unique_ptr<Transformer>> Create(
      const model::Model& model, kernels::Backend& backend,
      const EngineOptions& options);

  // The profiling run: one layer's products for the largest step, after which
  // the device holds all the memory that they take.
  absl::Status Rehearse();

  // Writes the batch's keys and values to its caches and fills in its outputs.
  // The logits last until the next call.
  absl::Status Forward(const Batch& batch, CachedAttention& attention);

  const DeviceWeights& weights() const { return weights_; }

 private:
  Transformer(const model::ModelConfig& config, kernels::Backend& backend,
              EmbeddingTable embeddings, DeviceWeights weights);

  absl::Status AllocateActivations(const EngineOptions& options);
  absl::Status Embed(const Batch& batch);
  void UploadTurns(const Batch& batch, const model::RopeConfig& rope,
                   const kernels::Rows& turns);
  // Makes the queries, keys and values.
  void Project(int index, const Batch& batch);
  // Adds the heads' outputs to the residual.
  void MergeHeads(const DeviceWeights::Layer& layer, const Batch& batch);
  void FeedForward(const DeviceWeights::Layer& layer, const Batch& batch);
  absl::Status Predict(const Batch& batch);

  // Each does nothing where the model has no such weight.
  void Norm(const kernels::Rows& input, const kernels::DeviceFloats& weight,
            const kernels::Rows& output);
  void AddBias(const kernels::DeviceFloats& bias, const kernels::Rows& rows);

  const model::ModelConfig& config_;
  kernels::Backend& backend_;
  EmbeddingTable embeddings_;
  DeviceWeights weights_;

  // Activations, with a row for each token of the batch.
  kernels::Rows residual_, branch_, gate_, up_;
  CachedAttention::Activations heads_;
  // For each RoPE of the model.
  std::vector<kernels::Rows> turns_;
  // All of the above.
  std::vector<kernels::Rows*> token_rows_;
  kernels::Rows logits_;
  std::vector<kernels::DeviceFloats> memory_;

  std::vector<float> staging_;
  std::vector<float> host_logits_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_TRANSFORMER_H_
