#include "model/binding/mixers.h"

#include <cmath>
#include <optional>
#include <tuple>
#include <utility>
#include <vector>

namespace psa::model {
namespace {

// Fills in the queries', keys' and values' matrices and biases, which a GGUF
// file may hold as one of each. The queries may include the gate.
void BindProjections(Binder& binder, const TensorName& in, int hidden,
                     const AttentionConfig& config, AttentionWeights& weights) {
  const int queries = config.query_heads * config.head_size *
                      (binder.traits().gate_among_queries ? 2 : 1);
  const int keys = config.kv_heads * config.head_size;
  const struct {
    TensorName name;
    int rows;
    bool used;
    WeightMatrix& matrix;
    std::vector<float>& bias;
  } parts[] = {
      {in + TensorName{"attn_q", "self_attn.q_proj"}, queries, true,
       weights.query, weights.query_bias},
      {in + TensorName{"attn_k", "self_attn.k_proj"}, keys, !config.kv_layer,
       weights.key, weights.key_bias},
      {in + TensorName{"attn_v", "self_attn.v_proj"}, keys,
       !config.kv_layer && !config.keys_as_values, weights.value,
       weights.value_bias},
  };
  const bool needs_bias =
      binder.family() == Family::kQwen2 || binder.family() == Family::kGptOss;
  const TensorName all = in + "attn_qkv";
  const bool fused = binder.Has(all + ".weight");
  const Tensor fused_matrix =
      fused ? binder.Stacked(all + ".weight", {queries + 2 * keys, hidden})
            : Tensor();
  std::vector<float> fused_bias;
  if (binder.Has(all + ".bias"))
    fused_bias = binder.Bias(all, queries + 2 * keys);

  int first = 0;
  for (const auto& [name, rows, used, matrix, bias] : parts) {
    // Files may keep what a layer that shares KV would have projected.
    if (!used && config.kv_layer) binder.Skip(name + ".weight");
    if (!used) continue;
    matrix = fused ? RowsOf(fused_matrix, first, rows)
                   : binder.Matrix(name, rows, hidden);
    if (!fused_bias.empty()) {
      bias.assign(fused_bias.begin() + first,
                  fused_bias.begin() + first + rows);
    } else if (!config.gated && (needs_bias || binder.Has(name + ".bias"))) {
      bias = binder.Bias(name, rows);
    }
    first += rows;
  }
}

// Binds two matrices of the same input, which a GGUF file may hold as `both`.
std::pair<WeightMatrix, WeightMatrix> BindPair(
    Binder& binder, const TensorName& both, const TensorName& first,
    int first_rows, const TensorName& second, int second_rows, int columns) {
  if (!binder.Has(both + ".weight"))
    return {binder.Matrix(first, first_rows, columns),
            binder.Matrix(second, second_rows, columns)};
  const WeightMatrix joined =
      binder.Matrix(both, first_rows + second_rows, columns);
  return {RowsOf(joined, 0, first_rows),
          RowsOf(joined, first_rows, second_rows)};
}

// Qwen3-Next keeps each key head's rows together: its queries, keys, values and
// gates in one matrix, and its betas and alphas in another.
void BindByKeyHead(Binder& binder, const TensorName& net, int hidden,
                   const GatedDeltaNetConfig& config,
                   GatedDeltaNetWeights& weights) {
  const int64_t heads = config.value_heads / config.key_heads;
  const Tensor rates = binder.Matrix(net + TensorName{"ssm_ba", "in_proj_ba"},
                                     2 * config.value_heads, hidden);
  weights.beta = AlternateRows(rates, heads, 0);
  weights.alpha = AlternateRows(rates, heads, 1);
  // Newer GGUF files have the first matrix as Qwen 3.5 does.
  const TensorName name = net + TensorName{"ssm_in", "in_proj_qkvz"};
  if (binder.is_gguf() && !binder.Has(name + ".weight")) return;
  const int64_t key = config.key_size, values = heads * config.value_size;
  const int64_t period = 2 * (key + values);
  const Tensor all = binder.Matrix(name, config.key_heads * period, hidden);
  weights.input =
      RowsOfGroups(all, period, {{0, key}, {key, key}, {2 * key, values}});
  weights.gate = RowsOfGroups(all, period, {{2 * key + values, values}});
}

}  // namespace

AttentionWeights Bind(Binder& binder, const TensorName& in, int hidden,
                      const AttentionConfig& config) {
  const Family family = binder.family();
  const int size = config.head_size;
  AttentionWeights weights;
  BindProjections(binder, in, hidden, config, weights);
  if (binder.traits().gate_among_queries) {
    weights.gate = AlternateRows(weights.query, size, 1);
    weights.query = AlternateRows(weights.query, size, 0);
  } else if (config.gated) {
    weights.gate =
        binder.Matrix(in + TensorName{"attn_gate", "self_attn.gate_proj"},
                      config.query_heads * size, hidden);
  }
  if (const std::optional<float> scale = binder.model().query_scale) {
    weights.query_norm.assign(size, *scale);
    weights.key_norm.assign(size, 1);
  } else if (binder.traits().head_norms) {
    weights.query_norm =
        binder.Norm(in + TensorName{"attn_q_norm", "self_attn.q_norm"}, size);
    const TensorName key_norm =
        in + TensorName{"attn_k_norm", "self_attn.k_norm"};
    if (config.kv_layer) {
      binder.Skip(key_norm + ".weight");
    } else {
      weights.key_norm = binder.Norm(key_norm, size);
    }
  }
  if (family == Family::kGemma4) weights.value_norm.assign(size, 1);
  const TensorName output = in + TensorName{"attn_output", "self_attn.o_proj"};
  weights.output = binder.Matrix(output, hidden, config.query_heads * size);
  if (family == Family::kGptOss) {
    weights.output_bias = binder.Bias(output, hidden);
    weights.sinks =
        binder.Floats(in + TensorName{"attn_sinks.weight", "self_attn.sinks"},
                      {config.query_heads});
  }
  return weights;
}

GatedDeltaNetWeights Bind(Binder& binder, const TensorName& in, int hidden,
                          const GatedDeltaNetConfig& config) {
  const TensorName net = in + TensorName{"", "linear_attn."};
  const int heads = config.value_heads, values = heads * config.value_size;
  const int channels = 2 * config.key_heads * config.key_size + values;
  GatedDeltaNetWeights weights;
  if (binder.family() == Family::kQwen3Next) {
    BindByKeyHead(binder, net, hidden, config, weights);
  } else {
    std::tie(weights.beta, weights.alpha) =
        BindPair(binder, net + "ssm_beta_alpha",
                 net + TensorName{"ssm_beta", "in_proj_b"}, heads,
                 net + TensorName{"ssm_alpha", "in_proj_a"}, heads, hidden);
  }
  if (weights.input.rows == 0) {
    std::tie(weights.input, weights.gate) =
        BindPair(binder, net + "attn_qkv_gate",
                 net + TensorName{"attn_qkv", "in_proj_qkv"}, channels,
                 net + TensorName{"attn_gate", "in_proj_z"}, values, hidden);
  }
  weights.conv_taps = Transposed(
      binder.Floats(net + TensorName{"ssm_conv1d", "conv1d"} + ".weight",
                    {channels, config.conv_size}),
      config.conv_size);
  weights.decay_rates =
      binder.Floats(net + TensorName{"ssm_a", "A_log"}, {heads});
  if (!binder.is_gguf()) {
    for (float& rate : weights.decay_rates) rate = -std::exp(rate);
  }
  weights.decay_biases =
      binder.Floats(net + TensorName{"ssm_dt.bias", "dt_bias"}, {heads});
  // Unlike the family's other norms, it has no "1 +".
  weights.output_norm = binder.Floats(
      net + TensorName{"ssm_norm", "norm"} + ".weight", {config.value_size});
  weights.output =
      binder.Matrix(net + TensorName{"ssm_out", "out_proj"}, hidden, values);
  return weights;
}

}  // namespace psa::model
