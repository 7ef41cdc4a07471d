#include "worker/layers/self_attention.h"

#include "absl/container/inlined_vector.h"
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
        query_bias_(load.Bias(weights.query_bias)),
        key_bias_(load.Bias(weights.key_bias)),
        value_bias_(load.Bias(weights.value_bias)),
        query_norm_(load.Norm(weights.query_norm)),
        key_norm_(load.Norm(weights.key_norm)),
        value_norm_(load.Norm(weights.value_norm)),
        sinks_(load(weights.sinks)),
        gate_(load(weights.gate)),
        output_(load(weights.output)),
        output_bias_(load.Bias(weights.output_bias)) {
    resources.workspace.Reserve(widths());
  }

  KvCacheSpec kv_cache_spec() const override {
    if (config_.kv_layer) return {};
    return {config_.kv_heads, config_.head_size, config_.sliding_window};
  }

  absl::Status Forward(const LayerPass& pass,
                       const kernels::Rows& hidden) override {
    const auto [queries, keys, values, outputs, scratch, gates] =
        resources_.workspace.Take(hidden.count, widths());
    const int decode_rows = pass.batch.decode_rows;
    absl::InlinedVector<kernels::Product, 4> products = {
        {query_.get(), queries}};
    if (key_) products.push_back({key_.get(), keys});
    if (value_) products.push_back({value_.get(), values});
    if (gate_) products.push_back({gate_.get(), gates});
    resources_.backend.MatMul(hidden, decode_rows, products);
    query_bias_(queries);
    query_norm_(Heads(queries), Heads(queries));
    resources_.rope.RotateQueries(config_, queries);
    if (key_) FinishKv(keys, values);

    if (pass.attention != nullptr) {
      const kernels::AttentionShape shape = {
          {pass.attention->kv_type(), config_.head_size},
          config_.query_heads / config_.kv_heads,
          config_.scale};
      const LayerAttention layer = {
          pass.layer,  config_.kv_layer.value_or(pass.layer),
          shape,       queries,
          keys,        values,
          outputs,     scratch,
          sinks_.get()};
      if (key_) pass.attention->Store(layer, pass.batch);
      if (!pass.output_needed) return absl::OkStatus();
      PSA_RETURN_IF_ERROR(pass.attention->Attend(layer, pass.batch));
    }
    if (gate_) resources_.backend.SigmoidGate(gates, outputs);
    resources_.backend.MatMul(outputs, decode_rows,
                              {{kernels::Product{output_.get(), hidden}}});
    output_bias_(hidden);
    const Rows projections[] = {queries, keys, values};
    resources_.backend.PropagateNan(std::span(projections).first(key_ ? 3 : 1),
                                    hidden);
    return absl::OkStatus();
  }

 private:
  std::array<int, 6> widths() const {
    const int queries = config_.query_heads * config_.head_size;
    const int keys = config_.kv_heads * config_.head_size;
    return {queries, keys, keys, queries, queries, config_.gated ? queries : 0};
  }

  Rows Heads(const Rows& rows) const {
    return rows.Reshaped(config_.head_size);
  }

  void FinishKv(const Rows& keys, const Rows& values) const {
    key_bias_(keys);
    value_bias_(values);
    value_norm_(Heads(config_.keys_as_values ? keys : values), Heads(values));
    key_norm_(Heads(keys), Heads(keys));
    resources_.rope.RotateKeys(config_, keys);
  }

  const model::AttentionConfig config_;
  const LayerResources resources_;
  const std::unique_ptr<kernels::Matrix> query_, key_, value_;
  const Bias query_bias_, key_bias_, value_bias_;
  const RmsNorm query_norm_, key_norm_, value_norm_;
  const kernels::DeviceFloats sinks_;
  const std::unique_ptr<kernels::Matrix> gate_, output_;
  const Bias output_bias_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<TokenMixer>> NewTokenMixer(
    const model::AttentionConfig& config,
    const model::AttentionWeights& weights, WeightLoader& load,
    const LayerResources& resources) {
  PSA_RETURN_IF_ERROR(CheckHeadSize(config.head_size));
  return std::make_unique<SelfAttention>(config, weights, load, resources);
}

}  // namespace psa::worker
