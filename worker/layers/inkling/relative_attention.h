#ifndef PSA_WORKER_LAYERS_INKLING_RELATIVE_ATTENTION_H_
#define PSA_WORKER_LAYERS_INKLING_RELATIVE_ATTENTION_H_

#include <array>
#include <memory>
#include <span>
#include <vector>

#include "worker/layers/inkling/short_conv.h"
#include "worker/layers/layer.h"

namespace psa::worker {

// Inkling 2's attention; see model::InklingConfig.
class RelativeAttention {
 public:
  RelativeAttention(const model::InklingConfig& inkling,
                    const model::AttentionConfig& config,
                    const model::AttentionWeights& weights,
                    const model::InklingLayerWeights& own, WeightLoader& load,
                    const LayerResources& resources);

  // Its convolutions take the layer's pages up to this one.
  int end_page() const { return value_conv_.end_page(); }

  // `inputs` are those of the queries, the keys and the values, or one for all.
  absl::Status Forward(const LayerPass& pass,
                       std::span<const kernels::Rows> inputs,
                       const kernels::Rows& output);
  void Commit(const Batch& batch, int layer);

 private:
  std::array<int, 11> widths() const;
  // What multiplies each row's scores, or nothing if the layer slides.
  std::span<const float> LogScales(const Batch& batch);

  const model::InklingConfig inkling_;
  const model::AttentionConfig config_;
  const LayerResources resources_;
  const std::unique_ptr<kernels::Matrix> query_, gate_, states_, sinks_;
  // Only a layer that is made for full attention has the taps' matrices.
  const std::unique_ptr<kernels::Matrix> key_, key_taps_, value_, value_taps_;
  const std::unique_ptr<kernels::Matrix> output_;
  const kernels::DeviceFloats query_scales_, state_scales_;
  const RmsNorm value_norm_;
  ShortConv key_conv_, value_conv_;
  const kernels::BiasTable biases_;
  // Kept for its memory.
  std::vector<float> log_scales_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_INKLING_RELATIVE_ATTENTION_H_
