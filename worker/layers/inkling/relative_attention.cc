#include "worker/layers/inkling/relative_attention.h"

#include <algorithm>
#include <cmath>

#include "absl/container/inlined_vector.h"
#include "base/status_macros.h"
#include "kernels/host/host_ops.h"

namespace psa::worker {

using kernels::Product;
using kernels::Rows;

RelativeAttention::RelativeAttention(const model::InklingConfig& inkling,
                                     const model::AttentionConfig& config,
                                     const model::AttentionWeights& weights,
                                     const model::InklingLayerWeights& own,
                                     WeightLoader& load,
                                     const LayerResources& resources)
    : inkling_(inkling),
      config_(config),
      resources_(resources),
      query_(load(weights.query)),
      gate_(load(weights.gate)),
      states_(load(own.relative_states)),
      sinks_(load(own.sinks)),
      key_(load(weights.key)),
      key_taps_(load(own.key_conv.dynamic_taps)),
      value_(load(weights.value)),
      value_taps_(load(own.value_conv.dynamic_taps)),
      output_(load(weights.output)),
      query_scales_(load(own.query_scales)),
      state_scales_(load(own.relative_scales)),
      value_norm_(load.Norm(weights.value_norm)),
      key_conv_(own.key_conv.taps, inkling.conv_size, /*first_page=*/0, load,
                resources.backend),
      value_conv_(own.value_conv.taps, inkling.conv_size, key_conv_.end_page(),
                  load, resources.backend),
      biases_(own.relative_biases, inkling.relative_size) {
  load.Hash(own.relative_biases);
  resources.workspace.Reserve(widths());
}

std::array<int, 11> RelativeAttention::widths() const {
  const int heads = config_.query_heads, queries = heads * config_.head_size;
  const int keys = config_.kv_heads * config_.head_size;
  const int taps = key_taps_ ? config_.kv_heads * inkling_.conv_size : 0;
  return {queries, queries, queries, queries,
          keys,    keys,    keys,    heads * inkling_.relative_size,
          heads,   taps,    taps};
}

std::span<const float> RelativeAttention::LogScales(const Batch& batch) {
  if (!key_taps_) return {};
  log_scales_.assign(batch.rows, 1);
  for (const BatchEntry& entry : batch.entries) {
    for (int row = 0; row < entry.rows(); ++row) {
      const float length = entry.sequence->length() + row + 1;
      log_scales_[entry.first_row + row] +=
          inkling_.log_scale *
          std::log(std::max(1.0f, length / inkling_.log_scale_floor));
    }
  }
  return log_scales_;
}

absl::Status RelativeAttention::Forward(const LayerPass& pass,
                                        std::span<const Rows> inputs,
                                        const Rows& output) {
  kernels::Backend& backend = resources_.backend;
  kernels::HostOps& ops = *backend.host_ops();
  const auto [queries, gates, outputs, scratch, keys, values, raw_values,
              states, sinks, key_taps, value_taps] =
      resources_.workspace.Take(output.count, widths());
  const Rows raw_keys = {scratch.data, keys.count, keys.width};
  const int decode_rows = pass.batch.decode_rows, size = config_.head_size;

  absl::InlinedVector<Product, 8> products[3];
  products[0] = {{query_.get(), queries},
                 {gate_.get(), gates},
                 {states_.get(), states},
                 {sinks_.get(), sinks}};
  auto &of_keys = products[1 % inputs.size()],
       &of_values = products[2 % inputs.size()];
  of_keys.push_back({key_.get(), raw_keys});
  of_values.push_back({value_.get(), raw_values});
  if (key_taps_) {
    of_keys.push_back({key_taps_.get(), key_taps});
    of_values.push_back({value_taps_.get(), value_taps});
  }
  absl::InlinedVector<kernels::MatMulGroup, 3> groups;
  for (size_t i = 0; i < inputs.size(); ++i)
    groups.push_back({inputs[i], decode_rows, products[i]});
  backend.GroupedMatMul(groups);

  const std::span<const float> log_scales = LogScales(pass.batch);
  ops.ClipHeads(queries, size, query_scales_.get(), inkling_.query_key_clip,
                log_scales);
  ops.ClipHeads(states, inkling_.relative_size, state_scales_.get(),
                inkling_.relative_clip, log_scales);
  key_conv_.Forward(pass, raw_keys, key_taps, keys);
  ops.ClipHeads(keys, size, /*scales=*/nullptr, inkling_.query_key_clip);
  value_conv_.Forward(pass, raw_values, value_taps, values);
  value_norm_(values.Reshaped(size), values.Reshaped(size));

  if (pass.attention != nullptr) {
    const LayerAttention layer = {
        .layer = pass.layer,
        .kv_layer = pass.layer,
        .shape = {{pass.attention->kv_type(), size},
                  config_.query_heads / config_.kv_heads,
                  config_.scale},
        .queries = queries,
        .keys = keys,
        .values = values,
        .outputs = outputs,
        .scratch = scratch,
        .sinks = sinks.data,
        .sink_stride = sinks.width,
        .bias = {&biases_, states.data, states.width}};
    pass.attention->Store(layer, pass.batch);
    PSA_RETURN_IF_ERROR(pass.attention->Attend(layer, pass.batch));
  }
  backend.SigmoidGate(gates, outputs);
  backend.MatMul(outputs, decode_rows, {{Product{output_.get(), output}}});
  backend.PropagateNan({{queries, keys, values, states, sinks}}, output);
  return absl::OkStatus();
}

void RelativeAttention::Commit(const Batch& batch, int layer) {
  key_conv_.Commit(batch, layer);
  value_conv_.Commit(batch, layer);
}

}  // namespace psa::worker
