#include "worker/layers/self_attention.h"

#include "base/status_macros.h"

namespace psa::worker {
namespace {

using kernels::Rows;

class SelfAttention final : public TokenMixer {
 public:
  SelfAttention(const model::AttentionConfig& config,
                const model::AttentionWeights& weights, WeightLoader& load,
                const LayerResources& resources)
      : config_(config),
        resources_(resources),
        query_(load(weights.query)),
        key_(load(weights.key)),
        value_(load(weights.value)),
        query_bias_(load(weights.query_bias)),
        key_bias_(load(weights.key_bias)),
        value_bias_(load(weights.value_bias)),
        query_norm_(load.Norm(weights.query_norm)),
        key_norm_(load.Norm(weights.key_norm)),
        output_(load(weights.output)) {
    resources.workspace.Reserve(widths());
  }

  KvCacheSpec kv_cache_spec() const override {
    return {config_.kv_heads, config_.head_size, config_.sliding_window};
  }

  absl::Status Forward(const LayerPass& pass,
                       const kernels::Rows& hidden) override {
    const auto [queries, keys, values, outputs, scratch] =
        resources_.workspace.Take(hidden.count, widths());
    const int decodes = pass.batch.decode_count;
    resources_.backend.MatMul(hidden, decodes,
                              {{{query_.get(), queries},
                                {key_.get(), keys},
                                {value_.get(), values}}});
    AddBias(query_bias_, queries);
    AddBias(key_bias_, keys);
    AddBias(value_bias_, values);
    NormAndRotate(query_norm_, queries);
    NormAndRotate(key_norm_, keys);

    if (pass.attention != nullptr) {
      const kernels::AttentionShape shape = {
          {pass.attention->kv_type(), config_.head_size},
          config_.query_heads / config_.kv_heads,
          config_.scale};
      const LayerAttention layer = {pass.layer, shape,   queries, keys,
                                    values,     outputs, scratch};
      pass.attention->Store(layer, pass.batch);
      if (!pass.output_needed) return absl::OkStatus();
      PSA_RETURN_IF_ERROR(pass.attention->Attend(layer, pass.batch));
    }
    resources_.backend.MatMul(outputs, decodes,
                              {{kernels::Product{output_.get(), hidden}}});
    return absl::OkStatus();
  }

 private:
  std::array<int, 5> widths() const {
    const int queries = config_.query_heads * config_.head_size;
    const int keys = config_.kv_heads * config_.head_size;
    return {queries, keys, keys, queries, queries};
  }

  void AddBias(const kernels::DeviceFloats& bias,
               const kernels::Rows& rows) const {
    if (bias) resources_.backend.Add({bias.get(), 1, rows.width}, rows);
  }

  void NormAndRotate(const RmsNorm& norm, const kernels::Rows& heads) const {
    norm(heads.Reshaped(config_.head_size), heads.Reshaped(config_.head_size));
    resources_.rope.Apply(config_.rope, heads);
  }

  const model::AttentionConfig config_;
  const LayerResources resources_;
  const std::unique_ptr<kernels::Matrix> query_, key_, value_;
  const kernels::DeviceFloats query_bias_, key_bias_, value_bias_;
  const RmsNorm query_norm_, key_norm_;
  const std::unique_ptr<kernels::Matrix> output_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<TokenMixer>> NewTokenMixer(
    const model::AttentionConfig& config,
    const model::AttentionWeights& weights, WeightLoader& load,
    const LayerResources& resources) {
  if (config.head_size % kernels::kHeadSizeMultiple != 0 ||
      config.head_size > kernels::kMaxHeadSize) {
    return absl::UnimplementedError(
        absl::StrCat("the model's head size is ", config.head_size,
                     ", but only multiples of ", kernels::kHeadSizeMultiple,
                     " up to ", kernels::kMaxHeadSize, " are supported"));
  }
  return std::make_unique<SelfAttention>(config, weights, load, resources);
}

}  // namespace psa::worker
