#include "model/huggingface/config.h"

#include <string>

#include "base/status_macros.h"
#include "model/errors.h"

namespace psa::model {
namespace {

// Each of these changes the results, unless it is null, false or 0.
constexpr absl::string_view kUnsupportedKeys[] = {
    "quantization_config",
    "quantization",
    "attn_logit_softcapping",
    "final_logit_softcapping",
    "num_experts",
    "num_local_experts",
    "attention_bias",
    "mlp_bias",
    "use_bidirectional_attention",
    "dual_chunk_attention_config",
    "mrope_section",
    "mscale",
    "mscale_all_dim",
    "llama_4_scaling_beta",
};

void RefuseUnsupported(const JsonField& settings) {
  const auto refuse = [&](absl::string_view key) {
    settings.Fail(Unsupported("setting ", key));
  };
  for (const absl::string_view key : kUnsupportedKeys) {
    const JsonField value = settings[key];
    if (value && *value != false && *value != 0) refuse(key);
  }
  if (settings["partial_rotary_factor"].Number(1) != 1) {
    refuse("partial_rotary_factor");
  }
}

void ReadSizes(const JsonField& text, ModelDescription& model) {
  ModelConfig& sizes = model.sizes;
  const bool gemma = model.family == Family::kGemma3;
  // Only Gemma's files rely on these defaults.
  const auto count = [&](absl::string_view key, int in_gemma) {
    return gemma ? text[key].Count(in_gemma) : text[key].Count();
  };
  model.layer_count = count("num_hidden_layers", 26);
  sizes.vocabulary_size = count("vocab_size", 262208);
  sizes.hidden_size = count("hidden_size", 2304);
  model.mlp.size = count("intermediate_size", 9216);
  model.attention.query_heads = count("num_attention_heads", 8);
  sizes.max_context = count("max_position_embeddings", 131072);
  model.attention.kv_heads = text["num_key_value_heads"].Count(gemma ? 4 : 0);
  model.attention.head_size = text["head_dim"].Count(
      gemma ? 256 : (model.family == Family::kQwen3 ? 128 : 0));
  sizes.norm_epsilon = text["rms_norm_eps"].Number(1e-6);
  if (gemma)
    model.attention_divisor = text["query_pre_attn_scalar"].Number(256);

  const JsonField activation = text[gemma ? "hidden_activation" : "hidden_act"];
  const absl::string_view usual = gemma ? "gelu_pytorch_tanh" : "silu";
  if (activation.String(usual) != usual) {
    text.Fail(Unsupported("setting ", activation.key(), " = ",
                          Quoted(activation.String())));
  }
}

// Changes only what `settings` mentions.
void UpdateRope(const JsonField& settings, RopeSettings& rope) {
  RefuseUnsupported(settings);
  rope.base = settings["rope_theta"].Number(rope.base);
  rope.scaling = std::string(
      settings["rope_type"].String(settings["type"].String(rope.scaling)));
  if (rope.scaling == "default" || !settings) return;
  rope.factor = settings["factor"].Number(rope.factor);
  rope.original_context = settings["original_max_position_embeddings"].Number(
      rope.original_context);
  if (rope.scaling == "llama3") {
    rope.beta_fast = settings["high_freq_factor"].Number();
    rope.beta_slow = settings["low_freq_factor"].Number();
  } else {
    rope.beta_fast = settings["beta_fast"].Number(rope.beta_fast);
    rope.beta_slow = settings["beta_slow"].Number(rope.beta_slow);
    rope.truncate = settings["truncate"].Bool(rope.truncate);
    rope.magnitude = settings["attention_factor"].Number(rope.magnitude);
  }
}

void ReadRopes(const JsonField& text, ModelDescription& model) {
  const bool gemma = model.family == Family::kGemma3;
  model.rope.base = text["rope_theta"].Number(gemma ? 1e6 : 1e4);
  model.rope.original_context = model.sizes.max_context;
  const JsonField parameters = text["rope_parameters"];
  UpdateRope(gemma ? parameters["full_attention"] : parameters, model.rope);
  UpdateRope(text["rope_scaling"], model.rope);
  if (!gemma) return;
  model.sliding_rope.base = text["rope_local_base_freq"].Number(1e4);
  model.sliding_rope.original_context = model.sizes.max_context;
  UpdateRope(parameters["sliding_attention"], model.sliding_rope);
}

void ReadWindows(const JsonField& text, ModelDescription& model) {
  if (model.sizes.architecture == "llama") return;
  if (model.family == Family::kGemma3) {
    model.full_layer_period = text["sliding_window_pattern"].Count(6);
  } else if (model.family != Family::kLlama) {
    if (!text["use_sliding_window"].Bool(false)) return;
    model.first_sliding_layer = text["max_window_layers"].Count(28);
  }
  // Null means no window, and no mention means the default.
  model.sliding_window =
      text["sliding_window"].Count(text.Has("sliding_window") ? 0 : 4096);
  for (const JsonField& layer : text["layer_types"].Items()) {
    const absl::string_view type = layer.String();
    if (type != "sliding_attention" && type != "full_attention") {
      text.Fail(Unsupported("layer type ", Quoted(type)));
    }
    model.sliding_layers.push_back(type == "sliding_attention");
  }
}

}  // namespace

absl::StatusOr<ModelDescription> DescribeFromConfig(const JsonField& config) {
  ModelDescription model{.format = FileFormat::kHuggingFace};
  model.sizes.architecture = std::string(config["model_type"].String());
  PSA_RETURN_IF_ERROR(config.status());
  PSA_ASSIGN_OR_RETURN(model.family,
                       FindFamily(model.format, model.sizes.architecture));
  const JsonField text =
      model.sizes.architecture == "gemma3" ? config["text_config"] : config;
  RefuseUnsupported(config);
  RefuseUnsupported(text);
  ReadSizes(text, model);
  ReadRopes(text, model);
  ReadWindows(text, model);
  model.tied_output =
      config["tie_word_embeddings"].Bool(model.family == Family::kGemma3);
  PSA_RETURN_IF_ERROR(config.status());
  return model;
}

}  // namespace psa::model
