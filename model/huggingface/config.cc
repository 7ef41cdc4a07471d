#include "model/huggingface/config.h"

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "base/status_macros.h"
#include "model/errors.h"
#include "model/inkling/settings.h"

namespace psa::model {
namespace {

bool IsAny(absl::string_view name,
           std::initializer_list<absl::string_view> names) {
  return std::ranges::count(names, name) > 0;
}

// Each of `keys` changes the results, unless it is null, false or 0.
void Refuse(const JsonField& settings,
            std::initializer_list<absl::string_view> keys) {
  for (const absl::string_view key : keys) {
    const JsonField value = settings[key];
    if (value && *value != false && *value != 0)
      settings.Fail(Unsupported("setting ", key));
  }
}

// Reads the settings of the language model, whose model_type is `type`.
class TextReader {
 public:
  TextReader(const JsonField& text, absl::string_view type,
             ModelDescription& model)
      : text_(text),
        type_(type),
        traits_(TraitsOf(model.family)),
        model_(model) {}

  void Read() {
    Refuse(text_, {"attn_logit_softcapping", "mlp_bias"});
    if (!Is(Family::kGptOss)) Refuse(text_, {"attention_bias"});
    // Only images attend both ways with "vision".
    if (*text_["use_bidirectional_attention"] != "vision")
      Refuse(text_, {"use_bidirectional_attention"});
    ReadSizes();
    ReadExperts();
    ReadRopes();
    ReadLayerTypes();
    if (traits_.recurrent) ReadDeltaNet();
    if (Is(Family::kGemma4)) ReadGemma4();
    if (Is(Family::kMuseGlimmer)) ReadMuseGlimmer();
    if (type_ == "smollm3") ReadSmolLm3();
    // Transformers ignores it, and that is sound within the original context.
    if (const JsonField chunks = text_["dual_chunk_attention_config"]) {
      int& context = model_.sizes.max_context;
      context = std::min(context, chunks["original_max_position_embeddings"]
                                      .Or(chunks["chunk_size"])
                                      .Count());
    }
  }

 private:
  bool Is(Family family) const { return model_.family == family; }

  void ReadSizes() {
    ModelConfig& sizes = model_.sizes;
    const bool gemma = IsGemma(model_.family);
    // Only Gemma 3's files rely on these defaults.
    const auto count = [&](absl::string_view key, int in_gemma) {
      return Is(Family::kGemma3) ? text_[key].Count(in_gemma)
                                 : text_[key].Count();
    };
    model_.layer_count = count("num_hidden_layers", 26);
    sizes.vocabulary_size = count("vocab_size", 262208);
    sizes.hidden_size = count("hidden_size", 2304);
    if (!absl::StartsWith(type_, "qwen3_5_moe"))
      model_.mlp.size = count("intermediate_size", 9216);
    model_.attention.query_heads = count("num_attention_heads", 8);
    sizes.max_context = count("max_position_embeddings", 131072);
    model_.attention.kv_heads =
        text_["num_key_value_heads"].Count(gemma || type_ == "smollm3" ? 4 : 0);
    const int usual_head_size =
        gemma || traits_.recurrent ? 256
        : IsAny(type_, {"qwen3", "qwen3_vl", "ministral3", "muse_glimmer"})
            ? 128
            : 0;
    model_.attention.head_size = text_["head_dim"].Count(usual_head_size);
    sizes.norm_epsilon = text_["rms_norm_eps"].Number(
        IsAny(type_, {"mixtral", "ministral3", "gpt_oss", "muse_glimmer"})
            ? 1e-5
            : 1e-6);
    if (Is(Family::kGemma3))
      model_.attention_divisor = text_["query_pre_attn_scalar"].Number(256);
    if (traits_.caps_logits) {
      sizes.logit_softcap =
          text_["final_logit_softcapping"].Number(gemma ? 0 : 20);
    } else {
      Refuse(text_, {"final_logit_softcapping"});
    }

    const JsonField activation =
        text_[gemma || Is(Family::kMuseGlimmer) ? "hidden_activation"
                                                : "hidden_act"];
    const absl::string_view usual = gemma ? "gelu_pytorch_tanh" : "silu";
    if (activation.String(usual) != usual)
      text_.Fail(Unsupported("setting ", activation.key(), " = ",
                             Quoted(activation.String())));
  }

  void ReadExperts() {
    const bool has_experts =
        Is(Family::kGemma4)
            ? text_["enable_moe_block"].Bool(false)
            : absl::StrContains(type_, "_moe") ||
                  IsAny(type_, {"mixtral", "gpt_oss", "qwen3_next"});
    if (!has_experts) {
      if (!Is(Family::kGemma4))
        Refuse(text_, {"num_experts", "num_local_experts"});
      return;
    }
    MoeConfig& moe = model_.moe;
    moe.experts = text_["num_local_experts"].Or(text_["num_experts"]).Count();
    moe.experts_used =
        text_[Is(Family::kGemma4) ? "top_k_experts" : "num_experts_per_tok"]
            .Count();
    moe.expert.size = text_["moe_intermediate_size"]
                          .Or(text_["expert_intermediate_size"])
                          .Count(0);
    if (traits_.recurrent)
      moe.shared_size = text_["shared_expert_intermediate_size"].Count();
    if (Is(Family::kGptOss)) {
      moe.swiglu_limit = text_["swiglu_limit"].Number(7);
      moe.swiglu_alpha = text_["swiglu_alpha"].Number(moe.swiglu_alpha);
    }
    if (!IsAny(type_, {"qwen3_moe", "qwen3_vl_moe", "qwen3_next"})) return;
    if (!Is(Family::kQwen3Vl))
      moe.normalize = text_["norm_topk_prob"].Bool(Is(Family::kQwen3Next));
    model_.moe_period = text_["decoder_sparse_step"].Count(1);
    for (const JsonField& layer : text_["mlp_only_layers"].Items())
      model_.dense_layers.insert(layer.Count());
  }

  // Changes only what `settings` mentions.
  void UpdateRope(const JsonField& settings, RopeSettings& rope) const {
    if (!traits_.rope_sections) Refuse(settings, {"mrope_section"});
    rope.base = settings["rope_theta"].Number(rope.base);
    rope.share = settings["partial_rotary_factor"].Number(rope.share);
    rope.scaling = std::string(
        settings["rope_type"].String(settings["type"].String(rope.scaling)));
    if (rope.scaling == "proportional") {
      rope.proportional = true;
      rope.scaling = "linear";
    }
    if (rope.share != 1 && !rope.proportional && !traits_.recurrent)
      settings.Fail(Unsupported("setting partial_rotary_factor"));
    if (rope.scaling == "default" || !settings) return;

    rope.factor = settings["factor"].Number(rope.factor);
    rope.original_context = settings["original_max_position_embeddings"].Number(
        rope.original_context);
    if (rope.scaling == "llama3") {
      rope.beta_fast = settings["high_freq_factor"].Number();
      rope.beta_slow = settings["low_freq_factor"].Number();
      return;
    }
    rope.beta_fast = settings["beta_fast"].Number(rope.beta_fast);
    rope.beta_slow = settings["beta_slow"].Number(rope.beta_slow);
    rope.truncate = settings["truncate"].Bool(rope.truncate);
    const double mscale = settings["mscale"].Number(0);
    if (const double all = settings["mscale_all_dim"].Number(0);
        mscale != 0 && all != 0)
      rope.magnitude =
          YarnMagnitude(rope.factor, mscale) / YarnMagnitude(rope.factor, all);
    rope.magnitude = settings["attention_factor"].Number(rope.magnitude);
    if (type_ == "ministral3") {
      rope.temperature = settings["llama_4_scaling_beta"].Number(0);
    } else {
      Refuse(settings, {"llama_4_scaling_beta"});
    }
  }

  void ReadRopes() {
    const bool gemma = IsGemma(model_.family);
    const JsonField parameters = text_["rope_parameters"];
    // These families have long defaults, on which no file relies.
    if (Is(Family::kGemma4) || IsAny(type_, {"ministral3", "gpt_oss"}))
      text_["rope_scaling"].Or(parameters).Require();
    RopeSettings& rope = model_.rope;
    rope.base = text_["rope_theta"].Number(gemma || type_ == "mixtral" ? 1e6
                                           : Is(Family::kGptOss)       ? 1.5e5
                                           : Is(Family::kQwen3Vl)      ? 5e5
                                           : type_ == "smollm3"        ? 2e6
                                                                       : 1e4);
    rope.share =
        text_["partial_rotary_factor"].Number(traits_.recurrent ? 0.25 : 1);
    rope.original_context = model_.sizes.max_context;
    UpdateRope(gemma ? parameters["full_attention"] : parameters, rope);
    UpdateRope(text_["rope_scaling"], rope);
    if (!gemma) return;
    model_.sliding_rope.base = text_["rope_local_base_freq"].Number(1e4);
    model_.sliding_rope.original_context = model_.sizes.max_context;
    UpdateRope(parameters["sliding_attention"], model_.sliding_rope);
  }

  void ReadLayerTypes() {
    if (IsAny(type_, {"llama", "smollm3"}) || Is(Family::kQwen3Vl)) return;
    int usual_window = IsAny(type_, {"mixtral", "ministral3"}) ? 0 : 4096;
    int& period = model_.full_layer_period = traits_.full_layer_period;
    if (IsGemma(model_.family)) {
      period = text_["sliding_window_pattern"].Count(period);
      if (Is(Family::kGemma4))
        usual_window = absl::StrContains(type_, "unified") ? 1024 : 512;
    } else if (Is(Family::kGptOss)) {
      usual_window = 128;
    } else if (Is(Family::kMuseGlimmer)) {
      usual_window = 2048;
    } else if (traits_.recurrent) {
      period = text_["full_attention_interval"].Count(period);
      usual_window = 0;
    } else if (!Is(Family::kLlama)) {
      if (!text_["use_sliding_window"].Bool(false)) return;
      if (type_ != "qwen3_moe")
        model_.first_sliding_layer = text_["max_window_layers"].Count(28);
    }
    // Null means no window, and no mention means the default.
    model_.sliding_window = text_["sliding_window"].Count(
        text_.Has("sliding_window") ? 0 : usual_window);
    const absl::string_view other =
        traits_.recurrent ? "linear_attention" : "sliding_attention";
    for (const JsonField& layer : text_["layer_types"].Items()) {
      const absl::string_view type = layer.String();
      if (type != other && type != "full_attention")
        text_.Fail(Unsupported("layer type ", Quoted(type)));
      model_.full_layers.push_back(type != other);
    }
  }

  void ReadDeltaNet() {
    model_.delta_net = {.key_heads = text_["linear_num_key_heads"].Count(),
                        .value_heads = text_["linear_num_value_heads"].Count(),
                        .key_size = text_["linear_key_head_dim"].Count(),
                        .value_size = text_["linear_value_head_dim"].Count(),
                        .conv_size = text_["linear_conv_kernel_dim"].Count()};
  }

  void ReadSmolLm3() {
    // Transformers would slide the layers without RoPE, but no model does.
    Refuse(text_, {"use_sliding_window"});
    for (const JsonField& layer : text_["layer_types"].Items()) {
      if (layer.String() != "full_attention")
        text_.Fail(Unsupported("layer type ", Quoted(layer.String())));
    }
    model_.no_rope_period = text_["no_rope_layer_interval"].Count(4);
    // Despite the list's name, a 1 marks a layer that has RoPE.
    for (const JsonField& layer : text_["no_rope_layers"].Items())
      model_.rope_layers.push_back(layer.Count() != 0);
  }

  void ReadMuseGlimmer() {
    model_.query_scale = text_["qk_scale_factor"].Number(3.87);
    model_.logit_scale = text_["output_multiplier"].Number(1 / std::sqrt(26.0));
    model_.sizes.post_norm_epsilon = text_["post_norm_eps"].Number(1e-8);
    // Transformers asks only whether a layer's base is 0.
    for (const JsonField& base : text_["layer_rope_theta"].Items())
      model_.rope_layers.push_back(base.Number() != 0);
    // Both lists' defaults count from the last layer.
    std::vector<bool> fourth(std::min(model_.layer_count, 1 << 10));
    for (int i = std::ssize(fourth) - 1; i >= 0; i -= 4) fourth[i] = true;
    if (model_.full_layers.empty()) model_.full_layers = fourth;
    fourth.flip();
    if (model_.rope_layers.empty()) model_.rope_layers = std::move(fourth);
  }

  void ReadGemma4() {
    if (!model_.full_layers.empty()) model_.full_layers.back() = true;
    if (!absl::StrContains(type_, "unified"))
      model_.sizes.per_layer_size = text_["hidden_size_per_layer_input"].Count(
          text_.Has("hidden_size_per_layer_input") ? 0 : 256);
    model_.shared_kv_layers = text_["num_kv_shared_layers"].Count(0);
    model_.wide_shared_layers = text_["use_double_wide_mlp"].Bool(false);
    model_.keys_as_values = text_["attention_k_eq_v"].Bool(false);
    if (!text_.Has("per_layer_config")) {
      model_.full_layer_sizes = {
          .kv_heads = model_.keys_as_values
                          ? text_["num_global_key_value_heads"].Count(0)
                          : 0,
          .head_size = text_["global_head_dim"].Count(512)};
    }
    for (const JsonField& layer : text_["per_layer_config"].Members()) {
      int index = 0;
      if (!absl::SimpleAtoi(layer.key(), &index))
        layer.Reject("is not a layer's number");
      model_.layer_sizes[index] = {layer["num_key_value_heads"].Count(0),
                                   layer["head_dim"].Count(0)};
      for (const JsonField& setting : layer.Members()) {
        if (!IsAny(setting.key(), {"num_key_value_heads", "head_dim"}))
          layer.Fail(Unsupported("setting ", Quoted(setting.key()),
                                 " of a single layer"));
      }
    }
  }

  const JsonField text_;
  const absl::string_view type_;
  const FamilyTraits traits_;
  ModelDescription& model_;
};

}  // namespace

absl::StatusOr<ModelDescription> DescribeFromConfig(const JsonField& config) {
  ModelDescription model{.format = FileFormat::kHuggingFace};
  absl::string_view type = config["model_type"].String();
  PSA_RETURN_IF_ERROR(config.status());
  model.sizes.architecture = std::string(type);
  PSA_ASSIGN_OR_RETURN(model.family, FindFamily(model.format, type));
  const bool multimodal =
      IsAny(type, {"gemma3", "gemma4", "gemma4_unified", "mistral3", "qwen3_vl",
                   "qwen3_vl_moe", "qwen3_5", "qwen3_5_moe", "muse_glimmer",
                   "inkling2", "inkling2_loop"});
  const JsonField text = multimodal ? config["text_config"] : config;
  if (model.family == Family::kInkling2) {
    ReadInklingSettings(text, model);
    PSA_RETURN_IF_ERROR(config.status());
    return model;
  }
  model.tied_output = config["tie_word_embeddings"].Bool(
      IsGemma(model.family) || IsAny(type, {"mistral3", "smollm3"}) ||
      text["tie_word_embeddings"].Bool(false));
  if (type == "mistral3") {
    type = text["model_type"].String("mistral");
    if (!IsAny(type, {"mistral", "ministral3"}))
      return Unsupported("architecture ", Quoted(type));
  }
  for (const JsonField& settings : {config, text}) {
    Refuse(settings, {"quantization"});
    if (model.family != Family::kGptOss ||
        *settings["quantization_config"]["quant_method"] != "mxfp4")
      Refuse(settings, {"quantization_config"});
  }
  TextReader(text, type, model).Read();
  PSA_RETURN_IF_ERROR(config.status());
  return model;
}

absl::Status ReadGenerationConfig(const JsonField& generation,
                                  ModelConfig& config) {
  const auto number = [&](absl::string_view key) -> std::optional<double> {
    if (!generation[key]->is_number()) return std::nullopt;
    return generation[key].Number();
  };
  config.sampling = {number("temperature"), number("top_k"), number("top_p"),
                     number("min_p"), number("repetition_penalty")};
  for (const JsonField& token : generation["suppress_tokens"].Items())
    config.suppressed_tokens.push_back(token.Count());
  return generation.status();
}

}  // namespace psa::model
