#ifndef PSA_WORKER_LAYERS_TRANSFORMER_H_
#define PSA_WORKER_LAYERS_TRANSFORMER_H_

#include <memory>
#include <vector>

#include "absl/status/statusor.h"
#include "model/model.h"
#include "worker/layers/embedding_table.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// The forward pass, for every family of models.
class Transformer {
 public:
  // `model` and `backend` must outlive the result. A batch will have at most
  // `max_tokens` tokens of `max_sequences` sequences.
  static absl::StatusOr<std::unique_ptr<Transformer>> Load(
      const model::Model& model, kernels::Backend& backend, int max_tokens,
      int max_sequences);

  // Writes the batch's keys and values to its caches and fills in its outputs.
  // The logits last until the next call.
  absl::Status Forward(const Batch& batch, PagedAttention& attention);

  // One for each layer.
  std::vector<KvCacheSpec> KvCacheSpecs() const;
  int64_t matrix_bytes() const { return load_.matrix_bytes(); }
  const PrefixHash& weights_hash() const { return load_.hash(); }

 private:
  struct Layer {
    RmsNorm mixer_norm, post_mixer_norm;
    std::unique_ptr<TokenMixer> mixer;
    RmsNorm feed_forward_norm, post_feed_forward_norm;
    std::unique_ptr<FeedForward> feed_forward;
  };

  Transformer(const model::Model& model, kernels::Backend& backend)
      : config_(model.config()),
        backend_(backend),
        embeddings_(model),
        load_(model, backend),
        rope_(config_, backend) {}

  absl::Status LoadWeights(const model::ModelWeights& weights);
  absl::Status AllocateActivations(int max_tokens, int max_sequences);
  // Runs the largest step through one layer of each shape, after which the
  // device holds all the memory that the products take.
  absl::Status ProfileRun(int max_tokens);

  absl::Status Embed(const Batch& batch);
  absl::Status RunLayer(const LayerPass& pass);
  absl::Status ComputeLogits(const Batch& batch);

  const model::ModelConfig& config_;
  kernels::Backend& backend_;
  // Made first, since loading the weights lets go of the table's pages.
  EmbeddingTable embeddings_;
  WeightLoader load_;
  RopeTables rope_;
  Workspace workspace_;
  std::vector<Layer> layers_;
  RmsNorm output_norm_;
  std::unique_ptr<kernels::Matrix> output_;

  // `hidden_` is the input and the output of half a layer.
  kernels::DeviceFloats residual_, hidden_, logits_;
  std::vector<float> staging_;
  std::vector<float> host_logits_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_TRANSFORMER_H_
