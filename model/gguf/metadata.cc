#include "model/gguf/metadata.h"

#include <algorithm>
#include <limits>
#include <optional>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "model/errors.h"

namespace psa::model {
namespace {

// Gemma 3's turns. It has no system role, so that text opens the first message.
constexpr absl::string_view kGemma3Template = R"({{- bos_token -}}
{%- set has_system = messages[0].role == 'system' -%}
{%- for message in messages[1 if has_system else 0:] -%}
  {{- '<start_of_turn>' + ('model' if message.role == 'assistant' else 'user') + '\n' -}}
  {%- if loop.first and has_system -%}{{- messages[0].content + '\n\n' -}}{%- endif -%}
  {{- message.content | trim -}}{{- '<end_of_turn>\n' -}}
{%- endfor -%}
{%- if add_generation_prompt -%}{{- '<start_of_turn>model\n' -}}{%- endif -%})";

// Reads the keys of the model's architecture. After an error its results are 0,
// and Read returns the first one.
class Reader {
 public:
  Reader(const GgufFile& file, ModelDescription& model)
      : file_(file),
        model_(model),
        traits_(TraitsOf(model.family)),
        prefix_(model.sizes.architecture + ".") {}

  absl::Status Read() {
    ReadSizes();
    ReadExperts();
    if (!Is(Family::kInkling2)) ReadRope();
    ReadLayerTypes();
    if (traits_.recurrent) ReadDeltaNet();
    if (Is(Family::kGemma4)) ReadGemma4();
    if (Is(Family::kMuseGlimmer)) ReadMuseGlimmer();
    if (Is(Family::kInkling2)) ReadInkling();
    RefuseUnsupported();
    return status_;
  }

 private:
  bool Is(Family family) const { return model_.family == family; }
  bool Has(const std::string& key) const { return file_.Has(prefix_ + key); }

  template <typename T>
  T Keep(const absl::StatusOr<T>& value) {
    status_.Update(value.status());
    return value.value_or(T());
  }
  int Count(const std::string& key, std::optional<int> fallback = {}) {
    return Keep(file_.Count(prefix_ + key, fallback));
  }
  double Number(const std::string& key, std::optional<double> fallback = {}) {
    return Keep(file_.Number(prefix_ + key, fallback));
  }
  // Of a key that has a value for each layer; else empty. Draft layers are left
  // out.
  std::vector<float> List(const std::string& key) const {
    std::vector<float> values =
        file_.Numbers(prefix_ + key).value_or(std::vector<float>());
    if (model_.layer_count > 0 &&
        std::ssize(values) - model_.draft_layers == model_.layer_count)
      values.resize(model_.layer_count);
    return values;
  }
  // Of a size that is one number, or a list with one for each layer.
  int Size(const std::string& key, int LayerSizes::* size,
           std::optional<int> fallback = {}) {
    const std::vector<float> values = List(key);
    if (values.empty()) return Count(key, fallback);
    for (int layer = 0; layer < std::min<int64_t>(values.size(), 1 << 10);
         ++layer) {
      const float value = values[layer];
      model_.layer_sizes[layer].*size = value >= 0 && value < 1e9 ? value : 1e9;
    }
    return 0;
  }

  void ReadSizes() {
    ModelConfig& sizes = model_.sizes;
    AttentionConfig& heads = model_.attention;
    model_.draft_layers = Count("nextn_predict_layers", 0);
    model_.layer_count = Count("block_count") - model_.draft_layers;
    sizes.max_context = Count("context_length");
    sizes.hidden_size = Count("embedding_length");
    model_.mlp.size =
        Has("feed_forward_length") || !Has("expert_feed_forward_length")
            ? Size("feed_forward_length", &LayerSizes::mlp_size)
            : 0;
    heads.query_heads = Size("attention.head_count", &LayerSizes::query_heads);
    if (heads.query_heads == 0)
      heads.query_heads = model_.layer_sizes[0].query_heads;
    heads.kv_heads = Size("attention.head_count_kv", &LayerSizes::kv_heads, 0);
    heads.head_size = Count("attention.key_length",
                            sizes.hidden_size / std::max(heads.query_heads, 1));
    Require("attention.value_length", heads.head_size);
    sizes.norm_epsilon =
        Number("attention.layer_norm_rms_epsilon",
               Is(Family::kGemma3) ? std::optional(1e-6) : std::nullopt);
    if (traits_.caps_logits)
      sizes.logit_softcap = Number("final_logit_softcapping", 0);
    // The file does not say so, but Gemma 3 27B alone scales by this.
    constexpr int kGemma27bLayers = 62;
    if (Is(Family::kGemma3) && model_.layer_count == kGemma27bLayers)
      model_.attention_divisor = 168;
  }

  void ReadExperts() {
    MoeConfig& moe = model_.moe;
    moe.experts = Count("expert_count", 0);
    if (moe.experts == 0) return;
    moe.experts_used = Count("expert_used_count");
    moe.expert.size = Count("expert_feed_forward_length", 0);
    if (traits_.recurrent)
      moe.shared_size = Count("expert_shared_feed_forward_length");
    if (Is(Family::kGptOss)) moe.swiglu_limit = 7;
    moe.sigmoid = Is(Family::kInkling2);
    constexpr int kSoftmax = 1, kSigmoid = 2;
    Require("expert_gating_func", moe.sigmoid ? kSigmoid : kSoftmax);
    if (moe.sigmoid) moe.weight_scale = Number("expert_weights_scale", 1);
    Require("expert_weights_scale", moe.weight_scale);
  }

  void ReadRope() {
    RopeSettings& rope = model_.rope;
    if (Is(Family::kGemma3)) {
      if (IsOllamasGemma3(file_)) model_.reading += "Ollama's RoPE;";
      rope.base = Number("rope.global.freq_base", 1e6);
      model_.sliding_rope.base =
          Number("rope.local.freq_base", model_.sliding_rope.base);
    }
    // No key says so: llama.cpp knows it by the architecture's name.
    if (model_.sizes.architecture == "smollm3") model_.no_rope_period = 4;
    rope.base = Number("rope.freq_base", rope.base);
    model_.sliding_rope.base =
        Number("rope.freq_base_swa", model_.sliding_rope.base);
    if (traits_.recurrent) {
      rope.channels = Count("rope.dimension_count");
    } else {
      Require("rope.dimension_count", model_.attention.head_size);
    }

    // Gemma 3 from 4B up, which alone has this context, is stretched eightfold.
    const bool stretched =
        IsOllamasGemma3(file_) && model_.sizes.max_context >= 131072;
    // Old files have a factor under another key, and no type.
    rope.factor = Number("rope.scaling.factor",
                         Number("rope.scale_linear", stretched ? 8 : 0));
    if (rope.factor == 0) rope.factor = 1;
    const absl::string_view type =
        Keep(file_.String(prefix_ + "rope.scaling.type", "linear"));
    if (type != "none") rope.scaling = std::string(type);
    rope.original_context =
        Count("rope.scaling.original_context_length", model_.sizes.max_context);
    // In each pair, the second key is the one that Ollama's converter wrote.
    const auto either = [this](const char* key, const char* ollamas,
                               double fallback) {
      // Ollama writes 0 for a setting that the model lacks.
      const double value = Number(ollamas, 0);
      if (Has(key) || value == 0 || value == fallback)
        return Number(key, fallback);
      absl::StrAppend(&model_.reading, ollamas, ";");
      return value;
    };
    rope.temperature =
        either("attention.temperature_scale", "rope.scaling_beta", 0);
    rope.beta_fast = either("rope.scaling.yarn_beta_fast",
                            "rope.scaling.beta_fast", rope.beta_fast);
    rope.beta_slow = either("rope.scaling.yarn_beta_slow",
                            "rope.scaling.beta_slow", rope.beta_slow);
    // Files of gpt-oss are older than this key.
    rope.truncate =
        Number("rope.scaling.yarn_truncate", Is(Family::kGptOss) ? 0 : 1) != 0;
    if (const double all = either("rope.scaling.yarn_log_multiplier",
                                  "rope.scaling.mscale_all_dim", 0);
        all != 0)
      rope.magnitude =
          YarnMagnitude(rope.factor) / YarnMagnitude(rope.factor, all);
    // The converter fills yarn_attn_factor from either of two settings that
    // mean different things, and llama.cpp does not read it.
    if (type == "yarn" &&
        (Has("rope.scaling.yarn_attn_factor") || !rope.truncate))
      model_.reading += "YaRN without yarn_attn_factor, with yarn_truncate;";
  }

  void ReadLayerTypes() {
    const bool recurrent = traits_.recurrent;
    model_.sliding_window = Count("attention.sliding_window", 0);
    for (const float other :
         List(recurrent ? "attention.recurrent_layers"
                        : "attention.sliding_window_pattern"))
      model_.full_layers.push_back(other == 0);
    if (!model_.full_layers.empty()) return;
    model_.full_layer_period =
        Count(recurrent ? "full_attention_interval"
                        : "attention.sliding_window_pattern",
              traits_.full_layer_period);
  }

  void ReadDeltaNet() {
    const int value_heads = Count("ssm.time_step_rank");
    model_.delta_net = {
        .key_heads = Count("ssm.group_count"),
        .value_heads = value_heads,
        .key_size = Count("ssm.state_size"),
        .value_size = Count("ssm.inner_size") / std::max(value_heads, 1),
        .conv_size = Count("ssm.conv_kernel")};
  }

  void ReadGemma4() {
    int& head_size = model_.attention.head_size;
    model_.full_layer_sizes.head_size = head_size;
    head_size = Count("attention.key_length_swa");
    Require("attention.value_length_swa", head_size);
    Require("rope.dimension_count_swa", head_size);
    model_.shared_kv_layers = Count("attention.shared_kv_layers", 0);
    model_.sizes.per_layer_size = Count("embedding_length_per_layer_input", 0);
  }

  void ReadMuseGlimmer() {
    model_.logit_scale = Number("logit_scale");
    model_.sliding_window = Count("attention.sliding_window");
    model_.rope.base = Number("rope.freq_base_swa", model_.rope.base);
    // No key has these: llama.cpp knows them by the architecture's name.
    model_.rope_only_if_sliding = true;
    model_.sizes.post_norm_epsilon = 1e-8;
  }

  void ReadInkling() {
    int& head_size = model_.attention.head_size;
    model_.full_layer_sizes.head_size = head_size;
    head_size = Count("attention.key_length_swa", head_size);
    Require("attention.value_length_swa", head_size);
    model_.padded_vocabulary_size = Count("vocab_size");
    model_.sizes.vocabulary_size = Count("vocab_size_unpadded");
    model_.moe.gate_cap = Number("activation.situ_beta");
    model_.moe.up_cap = Number("activation.situ_linear_beta");
    InklingConfig& inkling = model_.sizes.inkling.emplace();
    inkling.block_layers = Count("attn_res.block_size");
    inkling.conv_size = Count("shortconv.l_cache");
    inkling.relative_size = Count("attention.relative_length");
    inkling.relative_extent = Count("attention.relative_extent");
    inkling.sliding_extent = model_.sliding_window;
    inkling.query_key_clip = Number("attention.qk_clip");
    inkling.relative_clip = Number("attention.relative_clip");
    inkling.log_scale = Number("attention.log_scale_alpha");
    inkling.log_scale_floor = Count("attention.log_scale_floor");
    if (model_.sizes.architecture != "inkling2_loop") return;
    inkling.loop = {Count("loop.start"), Count("loop.end"),
                    Count("loop.count")};
    inkling.gate_rank = Count("loop.gate_rank");
  }

  // Any other value would change the results.
  void Require(const std::string& key, double usual) {
    if (const double value = Number(key, usual); value != usual)
      status_.Update(Unsupported("setting ", prefix_, key, " = ", value,
                                 "; it must be ", usual));
  }

  void RefuseUnsupported() {
    for (const char* key : {"attn_logit_softcapping", "attention.clamp_kqv",
                            "attention.max_alibi_bias"})
      Require(key, 0);
    if (!Is(Family::kMuseGlimmer)) Require("logit_scale", 0);
    if (!traits_.caps_logits) Require("final_logit_softcapping", 0);
    for (const char* key : {"attention.causal", "rope.scaling.attn_factor",
                            "rope.scaling.yarn_ext_factor"})
      Require(key, 1);
  }

  const GgufFile& file_;
  ModelDescription& model_;
  const FamilyTraits traits_;
  const std::string prefix_;
  absl::Status status_;
};

void ReadSampling(const GgufFile& file, ModelConfig& config) {
  const auto number = [&](absl::string_view key) -> std::optional<double> {
    const absl::StatusOr<double> value =
        file.Number(absl::StrCat("general.sampling.", key));
    return value.ok() ? std::optional(*value) : std::nullopt;
  };
  config.sampling = {number("temp"),           number("top_k"),
                     number("top_p"),          number("min_p"),
                     number("penalty_repeat"), number("penalty_last_n")};
  for (const float token : file.Numbers("tokenizer.ggml.suppress_tokens")
                               .value_or(std::vector<float>())) {
    if (token >= 0 && token < kMaxVocabularySize)
      config.suppressed_tokens.push_back(token);
  }
}

}  // namespace

absl::StatusOr<ModelDescription> DescribeFromMetadata(const GgufFile& file) {
  ModelDescription model{.format = FileFormat::kGguf};
  PSA_ASSIGN_OR_RETURN(const absl::string_view architecture,
                       file.String("general.architecture"));
  PSA_ASSIGN_OR_RETURN(model.family, FindFamily(model.format, architecture));
  PSA_ASSIGN_OR_RETURN(const absl::string_view type,
                       file.String("general.type", "model"));
  if (type == "adapter")
    return Unsupported("file: a LoRA adapter; merge it into its model first");
  model.sizes.architecture = std::string(architecture);
  PSA_RETURN_IF_ERROR(Reader(file, model).Read());
  ReadSampling(file, model.sizes);
  return model;
}

absl::Status DescribeFromTensors(StoredTensors& tensors,
                                 ModelDescription& model) {
  if (const auto node = tensors.extract("rope_freqs.weight")) {
    PSA_ASSIGN_OR_RETURN(model.rope.divisors, ReadFloats(node.mapped()));
  }
  model.tied_output = !tensors.contains("output.weight");
  for (size_t i = 0;
       model.family == Family::kGemma4 && i < model.full_layers.size(); ++i) {
    if (tensors.contains(absl::StrCat("blk.", i, ".attn_k.weight")) &&
        !tensors.contains(absl::StrCat("blk.", i, ".attn_v.weight"))) {
      model.keys_as_values = true;
    }
  }
  const auto embedding = tensors.find("token_embd.weight");
  if (embedding == tensors.end() || embedding->second.shape.empty())
    return Malformed("tensor \"token_embd.weight\" is missing");
  if (model.sizes.inkling) return absl::OkStatus();
  model.sizes.vocabulary_size = std::min<int64_t>(
      embedding->second.shape[0], std::numeric_limits<int>::max());
  return absl::OkStatus();
}

bool IsOllamasGemma3(const GgufFile& file) {
  return file.String("general.architecture").value_or("") == "gemma3" &&
         !file.Has("gemma3.rope.freq_base");
}

absl::StatusOr<std::string> ReadChatTemplate(const GgufFile& file) {
  PSA_ASSIGN_OR_RETURN(
      const absl::string_view source,
      file.String("tokenizer.chat_template",
                  IsOllamasGemma3(file) ? kGemma3Template : ""));
  return std::string(source);
}

}  // namespace psa::model
