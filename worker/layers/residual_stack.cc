#include "worker/layers/residual_stack.h"

#include <optional>
#include <variant>
#include <vector>

#include "base/status_macros.h"
#include "worker/layers/gated_delta_net.h"
#include "worker/layers/mlp.h"
#include "worker/layers/moe.h"
#include "worker/layers/parallel_moe.h"
#include "worker/layers/per_layer_embedding.h"
#include "worker/layers/self_attention.h"

namespace psa::worker {
namespace {

class ResidualStack final : public LayerStack {
 public:
  ResidualStack(const model::Model& model, WeightLoader& load,
                const LayerResources& resources)
      : model_(model), load_(load), resources_(resources) {}

  absl::Status Load(const model::LayerWeights& stored,
                    const LayerResources& for_feed_forward) override {
    const model::LayerConfig& config = model_.config().layers[layers_.size()];
    const auto new_mixer = [&]<typename Kind>(const Kind& kind) {
      return NewTokenMixer(std::get<typename Kind::Config>(config.mixer), kind,
                           load_, resources_);
    };
    const auto new_feed_forward = [&]<typename Kind>(const Kind& kind) {
      return NewFeedForward(
          std::get<typename Kind::Config>(config.feed_forward), kind, load_,
          for_feed_forward);
    };
    Layer& layer = layers_.emplace_back();
    layer.mixer_norm = load_.Norm(stored.mixer_norm);
    PSA_ASSIGN_OR_RETURN(layer.mixer, std::visit(new_mixer, stored.mixer));
    layer.post_mixer_norm = PostNorm(stored.post_mixer_norm);
    layer.feed_forward_norm = load_.Norm(stored.feed_forward_norm);
    PSA_ASSIGN_OR_RETURN(layer.feed_forward,
                         std::visit(new_feed_forward, stored.feed_forward));
    layer.post_feed_forward_norm = PostNorm(stored.post_feed_forward_norm);
    layer.output_scale = stored.output_scale;
    if (stored.output_scale != 1) load_.Hash(std::vector{stored.output_scale});
    return absl::OkStatus();
  }

  absl::Status Finish(int max_rows) override {
    if (model_.config().per_layer_size == 0) return absl::OkStatus();
    return per_layer_embedding_.emplace(model_, load_, resources_)
        .Allocate(max_rows);
  }

  KvCacheSpec kv_cache_spec(int layer) const override {
    return layers_[layer].mixer->kv_cache_spec();
  }

  absl::Status Begin(const Batch& batch,
                     const kernels::Rows& residual) override {
    if (!per_layer_embedding_) return absl::OkStatus();
    return per_layer_embedding_->Embed(batch, residual);
  }

  absl::Status Forward(const LayerPass& pass,
                       const kernels::Rows& hidden) override {
    kernels::Backend& backend = resources_.backend;
    const Layer& layer = layers_[pass.layer];
    layer.mixer_norm(pass.residual, hidden);
    PSA_RETURN_IF_ERROR(layer.mixer->Forward(pass, hidden));
    if (!pass.output_needed) return absl::OkStatus();
    layer.post_mixer_norm(hidden, hidden);
    backend.Add(hidden, pass.residual);

    layer.feed_forward_norm(pass.residual, hidden);
    PSA_RETURN_IF_ERROR(layer.feed_forward->Forward(pass, hidden));
    layer.post_feed_forward_norm(hidden, hidden);
    backend.Add(hidden, pass.residual);

    if (per_layer_embedding_) per_layer_embedding_->AddTo(pass, hidden);
    if (layer.output_scale != 1)
      backend.Scale(pass.residual, layer.output_scale);
    return absl::OkStatus();
  }

  void Commit(const Batch& batch) override {
    for (int layer = 0; layer < std::ssize(layers_); ++layer)
      layers_[layer].mixer->Commit(batch, layer);
  }

 private:
  struct Layer {
    RmsNorm mixer_norm, post_mixer_norm;
    std::unique_ptr<TokenMixer> mixer;
    RmsNorm feed_forward_norm, post_feed_forward_norm;
    std::unique_ptr<FeedForward> feed_forward;
    float output_scale = 1;
  };

  RmsNorm PostNorm(const std::vector<float>& weight) {
    RmsNorm norm = load_.Norm(weight);
    norm.epsilon = model_.config().post_norm_epsilon.value_or(norm.epsilon);
    return norm;
  }

  const model::Model& model_;
  WeightLoader& load_;
  const LayerResources resources_;
  std::vector<Layer> layers_;
  std::optional<PerLayerEmbedding> per_layer_embedding_;
};

}  // namespace

std::unique_ptr<LayerStack> NewResidualStack(const model::Model& model,
                                             WeightLoader& load,
                                             const LayerResources& resources) {
  return std::make_unique<ResidualStack>(model, load, resources);
}

}  // namespace psa::worker
