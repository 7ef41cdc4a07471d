#include "model/inkling/binding.h"

#include <algorithm>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "absl/strings/str_cat.h"
#include "model/binding/feed_forwards.h"
#include "model/inkling/packed_experts.h"

namespace psa::model {
namespace {

// Binds the tensors of one stored layer.
class LayerBinder {
 public:
  LayerBinder(Binder& binder, const ModelConfig& config,
              const InklingConfig& inkling, int index)
      : binder_(binder),
        inkling_(inkling),
        shape_(config.layers[inkling.loop.FirstRunOf(index)]),
        heads_(std::get<AttentionConfig>(shape_.mixer)),
        hidden_(config.hidden_size),
        index_(index),
        full_(IsFullLayer(binder.model(), index)) {}

  LayerWeights Bind() const {
    LayerWeights layer = {
        .mixer_norm = full_ ? Norm("attn_q_inp_norm", "q_input_norm")
                            : Norm("attn_norm", "attn_norm"),
        .mixer = Attention(),
        .feed_forward_norm = Norm("ffn_norm", "mlp_norm"),
        .feed_forward = Experts()};
    InklingLayerWeights& own = layer.inkling.emplace();
    BindInputs(own);
    BindPositions(own);
    const int64_t keys = heads_.kv_heads * heads_.head_size;
    own.key_conv = Conv("attn_k_conv", "attn.k_sconv", keys, full_);
    own.value_conv = Conv("attn_v_conv", "attn.v_sconv", keys, full_);
    own.attention_conv = Conv("attn_post_conv", "attn_sconv", hidden_, false);
    own.feed_forward_conv = Conv("ffn_post_conv", "mlp_sconv", hidden_, false);
    if (inkling_.loop.Contains(index_)) BindMessageGates(own);
    return layer;
  }

 private:
  TensorName Name(const std::string& gguf, const std::string& folder) const {
    return {absl::StrCat("blk.", index_, ".", gguf),
            absl::StrCat("model.layers.", index_, ".", folder)};
  }
  std::vector<float> Norm(const char* gguf, const char* folder) const {
    return binder_.Norm(Name(gguf, folder), hidden_);
  }
  WeightMatrix FromHidden(const char* gguf, const char* folder,
                          int64_t rows) const {
    return binder_.Matrix(Name(gguf, folder), rows, hidden_);
  }

  AttentionWeights Attention() const {
    const int queries = heads_.query_heads * heads_.head_size;
    const int keys = heads_.kv_heads * heads_.head_size;
    return {.query = FromHidden("attn_q", "attn.wq_du", queries),
            .key = FromHidden("attn_k", "attn.wk_dv", keys),
            .value = FromHidden("attn_v", "attn.wv_dv", keys),
            .gate = FromHidden("attn_gate", "attn.gate_attn", queries),
            .value_norm = std::vector<float>(heads_.head_size, 1),
            .output = binder_.Matrix(Name("attn_output", "attn.wo_ud"), hidden_,
                                     queries)};
  }

  MoeWeights Experts() const {
    const auto& config = std::get<MoeConfig>(shape_.feed_forward);
    MoeWeights moe = binder_.is_gguf()
                         ? model::Bind(binder_, Name("", ""), hidden_, config)
                         : ExpertsOfFolder(config);
    if (const TensorName bias = Name("exp_probs_b", "mlp.gate");
        binder_.Has(bias + ".bias"))
      moe.router_bias = binder_.Bias(bias, config.experts);
    moe.expert_scales.assign(config.experts, config.weight_scale);
    return moe;
  }

  MoeWeights ExpertsOfFolder(const MoeConfig& config) const {
    return {.router = FromHidden("", "mlp.gate", config.experts),
            .experts = BindInterleaved<PackedExperts>(
                binder_, Name("", "mlp.experts.w13_weight"),
                Name("", "mlp.experts.w2_weight"), hidden_, config)};
  }

  void BindInputs(InklingLayerWeights& own) const {
    // A folder keeps the queries of all layers together, and has none for the
    // first layer's attention.
    if (index_ > 0) {
      own.attention_queries = binder_.Floats(
          {Name("attn_res_query.weight", "").gguf,
           absl::StrCat("model.attn_res.attn_queries.", index_ - 1)},
          {full_ ? 3 : 1, hidden_});
    }
    own.feed_forward_query =
        binder_.Floats({Name("ffn_res_query.weight", "").gguf,
                        absl::StrCat("model.attn_res.mlp_queries.", index_)},
                       {hidden_});
    if (!full_) return;
    own.key_input_norm = Norm("attn_k_inp_norm", "k_input_norm");
    own.value_input_norm = Norm("attn_v_inp_norm", "v_input_norm");
  }

  void BindPositions(InklingLayerWeights& own) const {
    const int64_t heads = heads_.query_heads, size = inkling_.relative_size;
    own.sinks = FromHidden("attn_sink_proj", "attn.attn_sink_proj", heads);
    own.relative_states = FromHidden("attn_rel", "attn.wr_du", heads * size);
    own.query_scales =
        binder_.Floats(Name("attn_q_clip.weight", "attn.q_l2_clip.scale"),
                       {heads, heads_.head_size});
    own.relative_scales = binder_.Floats(
        Name("attn_rel_clip.weight", "attn.rel_l2_clip.scale"), {heads, size});
    const TensorName biases =
        Name("attn_rel_bias.weight", "attn.rel_logits_proj.proj");
    const int64_t extent =
        full_ ? inkling_.relative_extent : inkling_.sliding_extent;
    own.relative_biases =
        binder_.is_gguf()
            ? Transposed(binder_.Floats(biases, {extent, size}), size)
            : binder_.Floats(biases, {size, extent});
  }

  ShortConvWeights Conv(const std::string& gguf, const std::string& folder,
                        int64_t channels, bool dynamic) const {
    const int64_t size = inkling_.conv_size;
    const TensorName name = Name(gguf, folder);
    ShortConvWeights conv;
    if (dynamic) {
      conv.dynamic_taps = {
          binder_.Stacked(name + TensorName{"_proj.weight", ".weight_proj"},
                          {heads_.kv_heads * size, hidden_})};
    }
    if (!dynamic || binder_.is_gguf()) {
      conv.taps =
          Transposed(binder_.Floats(name + ".weight", {channels, size}), size);
      return conv;
    }
    // These have the newest input's first.
    const std::vector<float> taps =
        binder_.Floats(name + ".static_w", {size, channels});
    for (auto end = taps.end(); end != taps.begin(); end -= channels)
      conv.taps.insert(conv.taps.end(), end - channels, end);
    return conv;
  }

  void BindMessageGates(InklingLayerWeights& own) const {
    constexpr std::pair<const char*, const char*> kInputs[] = {
        {"q", "attn"}, {"k", "k"}, {"v", "v"}, {"ffn", "mlp"}};
    const int64_t rank = inkling_.gate_rank;
    for (const auto& [gguf, folder] : kInputs) {
      const TensorName gate = Name(absl::StrCat("loop_", gguf, "_ctrl_"),
                                   absl::StrCat("controllers.", folder, "."));
      const auto matrix = [&](const char* part, const Binder::Shape& shape) {
        return WeightMatrix{binder_.Stacked(
            gate + part + TensorName{".weight", "_weight"}, shape)};
      };
      own.message_gates.push_back({matrix("down", {rank, 2 * hidden_}),
                                   matrix("gain", {hidden_, rank}),
                                   matrix("forget", {hidden_, rank})});
    }
    if (binder_.is_gguf()) {
      own.message_queries =
          binder_.Floats(Name("loop_msg_query.weight", ""), {4, hidden_});
    }
  }

  Binder& binder_;
  const InklingConfig& inkling_;
  const LayerConfig& shape_;
  const AttentionConfig& heads_;
  const int64_t hidden_;
  const int index_;
  const bool full_;
};

// A folder has two tensors for all the loop's layers. One has each layer's rows
// for its queries and its experts, the other those for its keys and values.
void BindMessageQueries(Binder& binder, const LayerLoop& loop, int64_t hidden,
                        std::vector<LayerWeights>& layers) {
  const auto bind = [&](const char* name) {
    return binder.Floats(
        {"", absl::StrCat("model.middle_cycle_cross_pass_", name)},
        {2 * loop.length(), hidden});
  };
  const std::vector<float> outer = bind("queries"), inner = bind("kv_queries");
  for (int64_t i = 0; i < loop.length() && binder.ok(); ++i) {
    std::vector<float> rows(&outer[2 * i * hidden],
                            &outer[2 * i * hidden] + 2 * hidden);
    rows.insert(rows.begin() + hidden, &inner[2 * i * hidden],
                &inner[2 * i * hidden] + 2 * hidden);
    if (auto& own = layers[loop.start + i].inkling) own->message_queries = rows;
  }
}

}  // namespace

void BindInkling(Binder& binder, const ModelConfig& config,
                 const InklingConfig& inkling, ModelWeights& weights) {
  const int64_t hidden = config.hidden_size;
  const auto table = [&](const TensorName& name) -> Tensor {
    return RowsOf(
        binder.Matrix(name, binder.model().padded_vocabulary_size, hidden), 0,
        config.vocabulary_size);
  };
  weights.embedding = table({"token_embd", "model.embed"});
  weights.embedding_norm =
      binder.Norm({"token_embd_norm", "model.embed_norm"}, hidden);
  for (int i = 0; i < binder.model().layer_count && binder.ok(); ++i)
    weights.layers.push_back(LayerBinder(binder, config, inkling, i).Bind());
  if (!binder.is_gguf() && inkling.loop.length() > 0)
    BindMessageQueries(binder, inkling.loop, hidden, weights.layers);
  weights.output_query = binder.Floats(
      {"output_res_query.weight", "model.attn_res.output_query"}, {hidden});
  weights.output_norm = binder.Norm({"output_norm", "model.norm"}, hidden);
  const TensorName plain = {"output", "lm_head"};
  weights.output = table(binder.Has(plain + ".weight")
                             ? plain
                             : TensorName{"output", "model.unembed"});
}

}  // namespace psa::model
