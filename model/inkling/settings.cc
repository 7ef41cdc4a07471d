#include "model/inkling/settings.h"

#include <algorithm>
#include <utility>

#include "absl/strings/match.h"
#include "model/errors.h"

namespace psa::model {
namespace {

void RefuseVariants(const JsonField& text) {
  const std::pair<const char*, Json> usual[] = {
      {"q_bias", false},
      {"o_bias", false},
      {"n_shared_experts", 0},
      {"use_value_norm_no_gamma", true},
      {"attn_res_normalize_values", true},
      {"scoring_func", "sigmoid"}};
  for (const auto& [key, value] : usual) {
    if (text[key] && *text[key] != value)
      text.Fail(Unsupported("setting ", key));
  }
}

void ReadLayerTypes(const JsonField& text, ModelDescription& model) {
  model.sliding_window = text["sliding_window_size"].Count();
  model.full_layer_period = TraitsOf(model.family).full_layer_period;
  for (const JsonField& layer : text["layer_types"].Items()) {
    const absl::string_view type = layer.String();
    if (type != "hybrid" && type != "hybrid_sliding")
      text.Fail(Unsupported("layer type ", Quoted(type)));
    model.full_layers.push_back(type == "hybrid");
  }
  if (!model.full_layers.empty() || !text["local_layer_ids"]) return;
  model.full_layers.assign(std::min(model.layer_count, 1 << 10), true);
  for (const JsonField& layer : text["local_layer_ids"].Items()) {
    if (layer.Count() < std::ssize(model.full_layers))
      model.full_layers[layer.Count()] = false;
  }
}

void ReadHeads(const JsonField& text, ModelDescription& model) {
  const LayerSizes& full = model.full_layer_sizes = {
      .kv_heads = text["num_key_value_heads"].Count(),
      .head_size = text["head_dim"].Count(),
      .query_heads = text["num_attention_heads"].Count()};
  AttentionConfig& sliding = model.attention;
  sliding.query_heads = text["swa_num_attention_heads"].Count(full.query_heads);
  sliding.kv_heads = text["swa_num_key_value_heads"].Count(full.kv_heads);
  sliding.head_size = text["swa_head_dim"].Count(full.head_size);
}

void ReadExperts(const JsonField& text, MoeConfig& moe) {
  moe.experts = text["n_routed_experts"].Count();
  moe.experts_used = text["num_experts_per_tok"].Count();
  moe.expert.size =
      text["moe_intermediate_size"].Or(text["intermediate_size"]).Count();
  moe.gate_cap = text["mlp_gate_softcap"].Number();
  moe.up_cap = text["mlp_up_softcap"].Number();
  moe.sigmoid = true;
  moe.weight_scale = text["route_scale"].Number();
}

void ReadLoop(const JsonField& text, InklingConfig& inkling) {
  const auto count = [&](const char* makers, const char* transformers) {
    return text["loop_config"][makers].Or(text[transformers]).Count();
  };
  inkling.loop = {count("core_start", "loop_layer_index_start"),
                  count("core_end", "loop_layer_index_end"),
                  count("num_passes", "loop_num_passes")};
  inkling.gate_rank = count("gate_rank", "loop_gate_rank");
}

}  // namespace

void ReadInklingSettings(const JsonField& text, ModelDescription& model) {
  RefuseVariants(text);
  ModelConfig& sizes = model.sizes;
  model.layer_count = text["num_hidden_layers"].Count();
  model.padded_vocabulary_size = text["vocab_size"].Count();
  sizes.vocabulary_size = text["unpadded_vocab_size"].Count();
  sizes.hidden_size = text["hidden_size"].Count();
  sizes.max_context = text["max_position_embeddings"]
                          .Or(text["model_max_length"])
                          .Count(1 << 20);
  sizes.norm_epsilon = text["rms_norm_eps"].Number(1e-6);
  sizes.logit_softcap = text["final_logit_softcapping"].Number();
  ReadLayerTypes(text, model);
  ReadHeads(text, model);
  ReadExperts(text, model.moe);

  InklingConfig& inkling = sizes.inkling.emplace();
  inkling.block_layers = text["n_layers_per_attn_res_block"].Count();
  inkling.conv_size =
      text["conv_kernel_size"].Or(text["sconv_kernel_size"]).Count();
  inkling.relative_size = text["d_rel"].Count();
  inkling.relative_extent = text["rel_extent"].Count();
  inkling.sliding_extent = model.sliding_window;
  inkling.query_key_clip = text["qk_l2_clip_threshold"].Number();
  inkling.relative_clip = text["rel_l2_clip_threshold"].Number();
  inkling.log_scale = text["log_scaling_alpha"].Number();
  inkling.log_scale_floor = text["log_scaling_n_floor"].Count();
  if (absl::StrContains(sizes.architecture, "_loop")) ReadLoop(text, inkling);
}

}  // namespace psa::model
