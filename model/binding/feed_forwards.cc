#include "model/binding/feed_forwards.h"

#include <cmath>
#include <cstring>
#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "model/errors.h"

namespace psa::model {
namespace {

using Experts = std::vector<MlpWeights>;

// `gguf` follows each GGUF name, and `prefix` comes before each other one.
MlpWeights BindMlp(Binder& binder, const TensorName& in,
                   const std::string& gguf, const std::string& prefix,
                   int hidden, int size) {
  return {
      binder.Matrix(in + TensorName{"ffn_gate" + gguf, prefix + "gate_proj"},
                    size, hidden),
      binder.Matrix(in + TensorName{"ffn_up" + gguf, prefix + "up_proj"}, size,
                    hidden),
      binder.Matrix(in + TensorName{"ffn_down" + gguf, prefix + "down_proj"},
                    hidden, size)};
}

// Experts in floats, with a row for each input.
Tensor BindTransposed(Binder& binder, const TensorName& name,
                      const Binder::Shape& shape) {
  const Tensor tensor = binder.Stacked(name, shape);
  if (InfoOf(tensor.type).run_weights != 1)
    binder.Fail(Unsupported("type of tensor ", Quoted(name.hugging_face)));
  return tensor;
}

// The ways in which files store experts. `prefix` is Hugging Face's for
// them.

Experts BindSeparate(Binder& binder, const TensorName& in,
                     const std::string& prefix, int hidden,
                     const MoeConfig& config) {
  const int size = config.expert.size;
  Experts experts;
  for (int i = 0; i < config.experts && binder.ok(); ++i) {
    const std::string own = absl::StrCat(prefix, i, ".");
    if (binder.Has(in + own + "w1.weight")) {
      // Mixtral's names.
      experts.push_back({binder.Matrix(in + own + "w1", size, hidden),
                         binder.Matrix(in + own + "w3", size, hidden),
                         binder.Matrix(in + own + "w2", hidden, size)});
    } else {
      experts.push_back(
          BindMlp(binder, in, absl::StrCat(".", i), own, hidden, size));
    }
  }
  return experts;
}

Experts BindStackedTransposed(Binder& binder, const TensorName& in, int hidden,
                              const MoeConfig& config) {
  const int64_t count = config.experts, size = config.expert.size;
  const Tensor both = BindTransposed(binder, in + "mlp.experts.gate_up_proj",
                                     {count, hidden, 2 * size});
  const Tensor downs = BindTransposed(binder, in + "mlp.experts.down_proj",
                                      {count, size, hidden});
  Experts experts;
  for (int64_t i = 0; i < count && binder.ok(); ++i) {
    const Tensor own = both.Slice(i * hidden, hidden);
    experts.push_back({ColumnsOf(own, 0, size), ColumnsOf(own, size, size),
                       ColumnsOf(downs.Slice(i * size, size), 0, hidden)});
  }
  return experts;
}

Experts BindStacked(Binder& binder, const TensorName& in,
                    const std::string& prefix, int hidden,
                    const MoeConfig& config) {
  const int64_t count = config.experts, size = config.expert.size;
  if (binder.traits().transposes_experts &&
      binder.HasShape(in + prefix + "gate_up_proj",
                      {count, hidden, 2 * size}) &&
      binder.HasShape(in + prefix + "down_proj", {count, size, hidden}))
    return BindStackedTransposed(binder, in, hidden, config);
  const TensorName both =
      in + TensorName{"ffn_gate_up_exps.weight", prefix + "gate_up_proj"};
  const bool fused = binder.Has(both) || !binder.is_gguf();
  const int64_t stride = fused ? 2 * size : size;
  const Tensor gates = binder.Stacked(
      fused ? both : in + "ffn_gate_exps.weight", {count, stride, hidden});
  const Tensor ups =
      fused ? gates
            : binder.Stacked(in + "ffn_up_exps.weight", {count, size, hidden});
  const Tensor downs = binder.Stacked(
      in + TensorName{"ffn_down_exps.weight", prefix + "down_proj"},
      {count, hidden, size});
  Experts experts;
  for (int64_t i = 0; i < count && binder.ok(); ++i) {
    experts.push_back({RowsOf(gates, i * stride, size),
                       RowsOf(ups, (i + 1) * stride - size, size),
                       RowsOf(downs, i * hidden, hidden)});
  }
  return experts;
}

// One projection of all the experts in a folder of gpt-oss: transposed floats,
// or MXFP4 with its codes and scales apart.
class GptOssProjection {
 public:
  GptOssProjection(Binder& binder, const TensorName& name, int64_t experts,
                   int64_t rows, int64_t columns)
      : rows_(rows), columns_(columns) {
    if (!binder.Has(name + "_blocks") || columns % kRun != 0) {
      floats_ = BindTransposed(binder, name, {experts, columns, rows});
      return;
    }
    codes_ = binder.Bytes(name + "_blocks",
                          {experts, rows, columns / kRun, kRun / 2});
    scales_ = binder.Bytes(name + "_scales", {experts, rows, columns / kRun});
  }

  // Every `step`th of an expert's rows, from `first` on.
  WeightMatrix Rows(int64_t expert, int first, int step) const {
    if (!codes_.empty()) return Joined(expert, first, step);
    return ColumnsOf(floats_.Slice(expert * columns_, columns_), first,
                     rows_ / step, step);
  }

 private:
  static constexpr int kRun = 32;

  WeightMatrix Joined(int64_t expert, int first, int step) const {
    const int64_t across = columns_ / kRun, runs = rows_ * across;
    const absl::string_view scales = scales_.substr(expert * runs, runs);
    const absl::string_view codes =
        codes_.substr(expert * runs * kRun / 2, runs * kRun / 2);
    const auto rearrange = [=](std::byte* to) {
      for (int64_t row = first * across; row < runs; row += step * across) {
        for (int64_t run = row; run < row + across; ++run) {
          *to++ = static_cast<std::byte>(scales[run]);
          // Here neighbours share a byte, and in GGUF the run's two halves do.
          const char* const pairs = &codes[run * kRun / 2];
          for (int i = 0; i < kRun / 4; ++i) {
            const uint8_t low = pairs[i], high = pairs[kRun / 4 + i];
            *to++ = static_cast<std::byte>((low & 15) | high << 4);
            *to++ = static_cast<std::byte>(low >> 4 | (high & 0xf0));
          }
        }
      }
    };
    return {{TensorType::kMXFP4, rows_ / step, columns_},
            rearrange,
            {codes, scales}};
  }

  int64_t rows_, columns_;
  Tensor floats_;
  absl::string_view codes_, scales_;
};

void BindBiases(Binder& binder, const TensorName& in, int hidden,
                const MoeConfig& config, Experts& experts) {
  // Gives each expert its share of every `step`th value, from `first` on.
  const auto deal = [&](const std::vector<float>& all, size_t first,
                        size_t step, std::vector<float> MlpWeights::* bias) {
    for (size_t i = first; i < all.size(); i += step)
      (experts[i / (all.size() / experts.size())].*bias).push_back(all[i]);
  };
  const int count = config.experts, size = config.expert.size;
  if (binder.is_gguf()) {
    deal(binder.Floats(in + "ffn_gate_exps.bias", {count, size}), 0, 1,
         &MlpWeights::gate_bias);
    deal(binder.Floats(in + "ffn_up_exps.bias", {count, size}), 0, 1,
         &MlpWeights::up_bias);
  } else {
    const auto both =
        binder.Floats(in + "mlp.experts.gate_up_proj_bias", {count, 2 * size});
    deal(both, 0, 2, &MlpWeights::gate_bias);
    deal(both, 1, 2, &MlpWeights::up_bias);
  }
  deal(binder.Floats(
           in + TensorName{"ffn_down_exps.bias", "mlp.experts.down_proj_bias"},
           {count, hidden}),
       0, 1, &MlpWeights::down_bias);
}

}  // namespace

MlpWeights Bind(Binder& binder, const TensorName& in, int hidden,
                const MlpConfig& config) {
  return BindMlp(binder, in, "", "mlp.", hidden, config.size);
}

MoeWeights Bind(Binder& binder, const TensorName& in, int hidden,
                const MoeConfig& config) {
  const bool gpt_oss = binder.family() == Family::kGptOss;
  std::string block = binder.Has(in + "block_sparse_moe.gate.weight")
                          ? "block_sparse_moe."
                          : "mlp.";
  TensorName router =
      in + TensorName{"ffn_gate_inp", block + (gpt_oss ? "router" : "gate")};
  if (binder.family() == Family::kGemma4) {
    block.clear();
    router = in + TensorName{"ffn_gate_inp", "router.proj"};
  }
  const std::string prefix = block + "experts.";

  MoeWeights weights = {.router =
                            binder.Matrix(router, config.experts, hidden)};
  if (gpt_oss && !binder.is_gguf()) {
    weights.experts = BindInterleaved<GptOssProjection>(
        binder, in + "mlp.experts.gate_up_proj", in + "mlp.experts.down_proj",
        hidden, config);
  } else if (binder.Has(in + TensorName{"ffn_down_exps.weight",
                                        prefix + "down_proj"})) {
    weights.experts = BindStacked(binder, in, prefix, hidden, config);
  } else {
    weights.experts = BindSeparate(binder, in, prefix, hidden, config);
  }
  if (gpt_oss) {
    weights.router_bias = binder.Bias(router, config.experts);
    BindBiases(binder, in, hidden, config, weights.experts);
  }
  if (config.shared_size > 0) {
    weights.experts.push_back(BindMlp(binder, in, "_shexp",
                                      "mlp.shared_expert.", hidden,
                                      config.shared_size));
    weights.shared_gate = binder.Matrix(
        in + TensorName{"ffn_gate_inp_shexp", "mlp.shared_expert_gate"}, 1,
        hidden);
  }
  return weights;
}

ParallelMoeWeights Bind(Binder& binder, const TensorName& in, int hidden,
                        const ParallelMoeConfig& config) {
  ParallelMoeWeights weights = {
      .mlp = Bind(binder, in, hidden, config.mlp),
      .moe = Bind(binder, in, hidden, config.moe),
      .post_mlp_norm = binder.Norm(
          in + TensorName{"post_ffw_norm_1", "post_feedforward_layernorm_1"},
          hidden),
      .moe_norm = binder.Norm(
          in + TensorName{"pre_ffw_norm_2", "pre_feedforward_layernorm_2"},
          hidden),
      .post_moe_norm = binder.Norm(
          in + TensorName{"post_ffw_norm_2", "post_feedforward_layernorm_2"},
          hidden)};
  weights.moe.router_norm = binder.Floats(
      in + TensorName{"ffn_gate_inp.scale", "router.scale"}, {hidden});
  for (float& weight : weights.moe.router_norm) weight /= std::sqrt(hidden);
  weights.moe.expert_scales = binder.Floats(
      in + TensorName{"ffn_down_exps.scale", "router.per_expert_scale"},
      {config.moe.experts});
  return weights;
}

}  // namespace psa::model
