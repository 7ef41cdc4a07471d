#ifndef PSA_WORKER_LAYERS_TRANSFORMER_H_
#define PSA_WORKER_LAYERS_TRANSFORMER_H_

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "model/model.h"
#include "worker/layers/embedding_table.h"
#include "worker/layers/layer.h"
#include "worker/layers/mtp_input.h"
#include "worker/layers/requirements.h"

namespace psa::worker {

// The forward pass, for every family of models.
class Transformer {
 public:
  // `model` and the back ends must outlive the result. A batch will have at
  // most `max_tokens` tokens of `max_sequences` sequences. `on_progress` is
  // told the share of the layers that is loaded.
  static absl::StatusOr<std::unique_ptr<Transformer>> Load(
      const model::Model& model, const Placement& placement, int max_tokens,
      int max_sequences, absl::FunctionRef<void(double)> on_progress);

  // Writes the batch's keys and values to its caches and fills in its outputs.
  // The logits last until the next call.
  absl::Status Forward(const Batch& batch, PagedAttention& attention);

  // Follows Forward, once each entry knows how many of its rows it keeps.
  void Commit(const Batch& batch) { layers_->Commit(batch); }

  // Applies the output matrix to one hidden state, between two passes. The
  // result lasts until the next call of this or of Forward.
  absl::StatusOr<std::span<float>> ComputeLogits(
      std::span<const float> hidden_state);

  // Returns a spec for each layer.
  std::vector<KvCacheSpec> KvCacheSpecs() const;
  // The bytes of the weights that a decode step of one sequence reads.
  int64_t bytes_per_step() const { return load_.bytes_per_step(); }
  const PrefixHash& weights_hash() const { return load_.hash(); }

 private:
  Transformer(const model::Model& model, const Placement& placement)
      : config_(model.config()),
        placement_(placement),
        backend_(placement.backend),
        embeddings_(model, model.weights().embedding),
        load_(model, backend_),
        rope_(config_, backend_) {}

  // `host_bytes` is what they will take of the host's memory.
  absl::Status LoadWeights(const model::Model& model, int64_t host_bytes,
                           int max_tokens,
                           absl::FunctionRef<void(double)> on_progress);
  absl::Status AllocateActivations(int max_tokens, int max_sequences);
  // Runs the largest step through one layer of each shape, after which the
  // device holds all the memory that the products take.
  absl::Status ProfileRun(int max_tokens);

  absl::Status Embed(const Batch& batch);
  absl::Status RunLayer(LayerPass pass);
  absl::Status WriteLogits(const Batch& batch);
  absl::Status WriteHiddenStates(const Batch& batch);
  // Returns the logits of at most `logits_rows_` rows of the residual stream,
  // until the next call. Only the `top` largest of each row need be right.
  absl::StatusOr<std::span<float>> LogitsOf(std::span<const int> rows, int top);
  // The same for rows that have been through the last norm.
  absl::StatusOr<std::span<float>> ApplyOutput(const kernels::Rows& normed,
                                               int top);

  const model::ModelConfig& config_;
  const Placement placement_;
  kernels::Backend& backend_;
  EmbeddingTable embeddings_;
  WeightLoader load_;
  RopeTables rope_;
  Workspace workspace_, cpu_workspace_;
  std::unique_ptr<LayerStack> layers_;
  // The last layer that keeps anything of a token.
  int last_cached_layer_ = 0;
  std::optional<MtpInput> mtp_input_;
  RmsNorm embedding_norm_, output_norm_;
  // Null in an MTP head, whose hidden states go to its model's.
  std::unique_ptr<kernels::Matrix> output_;

  // `hidden_` is the input and the output of half a layer.
  kernels::DeviceFloats residual_, hidden_, logits_;
  std::vector<float> staging_;
  int logits_rows_ = 0;
  std::vector<float> host_logits_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_TRANSFORMER_H_
