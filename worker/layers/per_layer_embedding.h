#ifndef PSA_WORKER_LAYERS_PER_LAYER_EMBEDDING_H_
#define PSA_WORKER_LAYERS_PER_LAYER_EMBEDDING_H_

#include <memory>
#include <vector>

#include "model/model.h"
#include "worker/layers/embedding_table.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// In the small models of Gemma 4, a token has an embedding for each layer,
// which joins the residual stream at that layer's end.
class PerLayerEmbedding {
 public:
  // `model` must have such embeddings, and outlive this object.
  PerLayerEmbedding(const model::Model& model, WeightLoader& load,
                    const LayerResources& resources);

  absl::Status Allocate(int max_rows);
  // Begins a pass. `embeddings` are the tokens' usual ones.
  absl::Status Embed(const Batch& batch, const kernels::Rows& embeddings);
  // `scratch` is as large as the residual stream.
  void AddTo(const LayerPass& pass, const kernels::Rows& scratch) const;

 private:
  struct Layer {
    std::unique_ptr<kernels::Matrix> projection, gate, output;
    RmsNorm output_norm;
  };

  const int size_;
  const int hidden_size_;
  const LayerResources resources_;
  EmbeddingTable table_;
  RmsNorm projection_norm_;
  std::vector<Layer> layers_;
  kernels::DeviceFloats embeddings_;
  // [layer][row][size_].
  kernels::DeviceFloats inputs_;
  std::vector<float> staging_, row_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_PER_LAYER_EMBEDDING_H_
