#include "model/description.h"

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <utility>

#include "base/status_macros.h"
#include "model/errors.h"

namespace psa::model {
namespace {

constexpr int kMaxContext = 1 << 30;

struct Bounded {
  absl::string_view name;
  int value;
  int most;
  int least = 1;
};

// The limits keep every product of two sizes that is an int from overflowing.
absl::Status CheckSizes(std::initializer_list<Bounded> sizes) {
  for (const auto& [name, value, most, least] : sizes) {
    if (value < least || value > most)
      return Malformed("the ", name, " is ", value, ", not from ", least,
                       " to ", most);
  }
  return absl::OkStatus();
}

absl::Status CheckInkling(const ModelDescription& model,
                          const InklingConfig& inkling) {
  const LayerLoop& loop = inkling.loop;
  const bool loops = loop.end > 0;
  PSA_RETURN_IF_ERROR(CheckSizes({
      {"number of experts", model.moe.experts, 1 << 10},
      {"number of layers in a block", inkling.block_layers, 1 << 10},
      {"size of the convolution", inkling.conv_size, 16, 2},
      {"number of relative states", inkling.relative_size, 64},
      {"extent of the relative bias", inkling.relative_extent, 1 << 16},
      {"sliding window", inkling.sliding_extent, 1 << 16},
      {"floor of the logarithmic scale", inkling.log_scale_floor, kMaxContext},
      {"end of the loop", loop.end, model.layer_count, 0},
      {"start of the loop", loop.start, loops ? loop.end - 1 : 0, loops},
      {"number of passes", loop.passes, loops ? 16 : 1},
      {"rank of the message gates", inkling.gate_rank, 1 << 12, loops},
  }));
  if (loop.start % inkling.block_layers != 0 ||
      loop.end % inkling.block_layers != 0)
    return Malformed("the loop must be whole blocks of layers");
  for (const float value :
       {inkling.query_key_clip, inkling.relative_clip, model.moe.gate_cap,
        model.moe.up_cap, model.moe.weight_scale, 1 + inkling.log_scale}) {
    if (!(value > 1e-3 && value < 1e6))
      return Malformed("a clip, a cap or a scale is ", value);
  }
  return absl::OkStatus();
}

absl::Status CheckModel(const ModelDescription& model) {
  const ModelConfig& config = model.sizes;
  PSA_RETURN_IF_ERROR(CheckSizes({
      {"number of layers", model.layer_count, 1 << 10},
      {"vocabulary size", config.vocabulary_size, kMaxVocabularySize},
      {"context length", config.max_context, kMaxContext},
      {"hidden size", config.hidden_size, 1 << 17},
      {"number of heads", model.attention.query_heads, 1 << 10},
      {"size of a layer's embedding", config.per_layer_size, 1 << 12, 0},
      {"number of layers that share KV", model.shared_kv_layers,
       model.layer_count, 0},
      {"period of the layers with experts", model.moe_period, 1 << 10},
  }));
  for (const float epsilon :
       {config.norm_epsilon, config.post_norm_epsilon.value_or(0)}) {
    if (!(epsilon >= 0 && epsilon < 1))
      return Malformed("the norm's epsilon is ", epsilon);
  }
  for (const double scale :
       {model.logit_scale, double{model.query_scale.value_or(1)}}) {
    if (!(scale > 1e-6 && scale < 1e6))
      return Malformed("the scale of logits or of queries is ", scale);
  }
  if (config.inkling) {
    PSA_RETURN_IF_ERROR(
        CheckSizes({{"padded vocabulary size", model.padded_vocabulary_size,
                     kMaxVocabularySize, config.vocabulary_size}}));
  }
  if (config.logit_softcap != 0 &&
      !(config.logit_softcap > 1e-3 && config.logit_softcap < 1e6))
    return Malformed("the cap on logits is ", config.logit_softcap);
  if (!(model.moe.swiglu_limit >= 0) || !std::isfinite(model.moe.swiglu_alpha))
    return Malformed("the settings of the clamped SwiGLU are out of range");
  if (!model.full_layers.empty() &&
      std::ssize(model.full_layers) != model.layer_count) {
    return Malformed("there are ", model.full_layers.size(),
                     " layer types for ", model.layer_count, " layers");
  }
  if (!model.rope_layers.empty() &&
      std::ssize(model.rope_layers) < model.layer_count) {
    return Malformed("no_rope_layers or layer_rope_theta has ",
                     model.rope_layers.size(), " entries for ",
                     model.layer_count, " layers");
  }
  return config.inkling ? CheckInkling(model, *config.inkling)
                        : absl::OkStatus();
}

// Adds the layers to a ModelConfig, in order.
class LayerResolver {
 public:
  LayerResolver(const ModelDescription& model, ModelConfig& config)
      : model_(model), traits_(TraitsOf(model.family)), config_(config) {}

  // `index` counts the stored layers.
  absl::Status Add(int index) {
    LayerConfig& layer = config_.layers.emplace_back();
    if (traits_.recurrent && !IsFull(index)) {
      PSA_ASSIGN_OR_RETURN(layer.mixer, DeltaNet());
    } else {
      PSA_ASSIGN_OR_RETURN(layer.mixer, Attention(index));
    }
    const bool has_experts = model_.moe.experts > 0 &&
                             (index + 1) % model_.moe_period == 0 &&
                             !model_.dense_layers.contains(index);
    if (!has_experts) {
      PSA_ASSIGN_OR_RETURN(layer.feed_forward, Mlp(index));
      return absl::OkStatus();
    }
    PSA_ASSIGN_OR_RETURN(const MoeConfig moe, Moe());
    layer.feed_forward = moe;
    if (model_.family != Family::kGemma4) return absl::OkStatus();
    PSA_ASSIGN_OR_RETURN(const MlpConfig mlp, Mlp(index));
    layer.feed_forward = ParallelMoeConfig{mlp, moe};
    return absl::OkStatus();
  }

 private:
  bool IsFull(int layer) const { return IsFullLayer(model_, layer); }

  int first_shared_layer() const {
    return model_.layer_count - model_.shared_kv_layers;
  }

  int SizeOf(int layer, int LayerSizes::* size, int usual) const {
    const auto own = model_.layer_sizes.find(layer);
    if (own != model_.layer_sizes.end() && own->second.*size > 0)
      return own->second.*size;
    const int full = IsFull(layer) ? model_.full_layer_sizes.*size : 0;
    return full > 0 ? full : usual;
  }

  bool HasRope(int layer) const {
    if (config_.inkling || (model_.rope_only_if_sliding && IsFull(layer)))
      return false;
    if (!model_.rope_layers.empty()) return model_.rope_layers[layer];
    const int period = model_.no_rope_period;
    return period == 0 || (layer + 1) % period != 0;
  }

  absl::StatusOr<std::optional<int>> RopeFor(int layer, int head_size) {
    if (!HasRope(layer)) return std::nullopt;
    const bool sliding = IsGemma(model_.family) && !IsFull(layer);
    const auto [entry, is_new] =
        ropes_.try_emplace({sliding, head_size}, config_.ropes.size());
    if (is_new) {
      PSA_ASSIGN_OR_RETURN(
          config_.ropes.emplace_back(),
          ResolveRope(sliding ? model_.sliding_rope : model_.rope, head_size));
    }
    return entry->second;
  }

  absl::StatusOr<AttentionConfig> Attention(int layer) {
    AttentionConfig heads = model_.attention;
    heads.query_heads =
        SizeOf(layer, &LayerSizes::query_heads, heads.query_heads);
    heads.kv_heads = SizeOf(layer, &LayerSizes::kv_heads, heads.kv_heads);
    heads.head_size = SizeOf(layer, &LayerSizes::head_size, heads.head_size);
    if (heads.kv_heads == 0) heads.kv_heads = heads.query_heads;
    if (heads.head_size == 0)
      heads.head_size = config_.hidden_size / heads.query_heads;
    PSA_RETURN_IF_ERROR(
        CheckSizes({{"number of heads", heads.query_heads, 1 << 10},
                    {"number of KV heads", heads.kv_heads, 1 << 10},
                    {"head size", heads.head_size, 1 << 12}}));
    if (heads.query_heads % heads.kv_heads != 0)
      return Malformed(heads.query_heads, " heads cannot share ",
                       heads.kv_heads, " KV heads evenly");
    if (heads.head_size % 2 != 0)
      return Malformed("the head size, ", heads.head_size, ", is odd");

    const double divisor = model_.attention_divisor > 0
                               ? model_.attention_divisor
                               : heads.head_size;
    heads.scale = model_.family == Family::kGemma4 ? 1 : 1 / std::sqrt(divisor);
    PSA_ASSIGN_OR_RETURN(heads.rope, RopeFor(layer, heads.head_size));
    heads.gated = traits_.gated;
    heads.keys_as_values = model_.keys_as_values && IsFull(layer);
    // A window that holds the whole context is full attention, which may then
    // be sparse.
    if (!IsFull(layer) && model_.sliding_window < config_.max_context)
      heads.sliding_window = model_.sliding_window;
    if (layer < first_shared_layer()) return heads;

    int source = first_shared_layer() - 1;
    while (source >= 0 && IsFull(source) != IsFull(layer)) --source;
    if (source < 0 || config_.layers[source].mixer != LayerConfig{heads}.mixer)
      return Malformed("layer ", layer,
                       " shares KV, but with no layer of its shape");
    heads.kv_layer = source;
    return heads;
  }

  absl::StatusOr<GatedDeltaNetConfig> DeltaNet() const {
    GatedDeltaNetConfig net = model_.delta_net;
    PSA_RETURN_IF_ERROR(CheckSizes({
        {"number of recurrent key heads", net.key_heads, 1 << 8},
        {"number of recurrent value heads", net.value_heads, 1 << 8},
        {"size of a recurrent key", net.key_size, 1 << 10},
        {"size of a recurrent value", net.value_size, 1 << 10},
        {"size of the convolution", net.conv_size, 16, 2},
    }));
    if (net.value_heads % net.key_heads != 0)
      return Malformed(net.value_heads, " value heads cannot share ",
                       net.key_heads, " key heads evenly");
    // The converter to GGUF reorders Qwen 3.5's.
    net.tiled_heads =
        model_.format == FileFormat::kGguf && model_.family == Family::kQwen35;
    return net;
  }

  absl::StatusOr<MlpConfig> Mlp(int layer) const {
    const int size = SizeOf(layer, &LayerSizes::mlp_size, model_.mlp.size);
    PSA_RETURN_IF_ERROR(CheckSizes({{"feed-forward size", size, 1 << 19}}));
    const bool wide =
        model_.wide_shared_layers && layer >= first_shared_layer();
    return MlpConfig{wide ? 2 * size : size, /*gelu=*/IsGemma(model_.family)};
  }

  absl::StatusOr<MoeConfig> Moe() const {
    MoeConfig moe = model_.moe;
    if (moe.expert.size == 0) moe.expert.size = model_.mlp.size;
    moe.expert.gelu = IsGemma(model_.family);
    PSA_RETURN_IF_ERROR(CheckSizes({
        {"number of experts", moe.experts, 1 << 10},
        {"number of experts for a token", moe.experts_used, moe.experts},
        {"size of an expert", moe.expert.size, 1 << 18},
        {"size of the shared expert", moe.shared_size, 1 << 18, 0},
    }));
    return moe;
  }

  const ModelDescription& model_;
  const FamilyTraits traits_;
  ModelConfig& config_;
  // Indices into the ModelConfig's, by whether they slide and by head size.
  std::map<std::pair<bool, int>, int> ropes_;
};

}  // namespace

bool IsFullLayer(const ModelDescription& description, int layer) {
  if (description.sliding_window == 0 &&
      !TraitsOf(description.family).recurrent)
    return true;
  if (!description.full_layers.empty()) return description.full_layers[layer];
  const int period = description.full_layer_period;
  return layer < description.first_sliding_layer ||
         (period > 0 && (layer + 1) % period == 0);
}

absl::StatusOr<ModelConfig> ResolveConfig(const ModelDescription& description) {
  PSA_RETURN_IF_ERROR(CheckModel(description));
  ModelConfig config = description.sizes;
  config.embedding_scale =
      IsGemma(description.family) ? std::sqrt(config.hidden_size) : 1;
  config.rope_interleaved = description.format == FileFormat::kGguf &&
                            TraitsOf(description.family).interleaves_rope;
  // People turn YaRN on by adding its settings and leaving the length alone.
  const RopeSettings& rope = description.rope;
  if (const double stretched = rope.original_context * rope.factor;
      rope.scaling == "yarn" && stretched > config.max_context) {
    config.max_context = std::min<double>(stretched, kMaxContext);
  }
  std::erase_if(config.suppressed_tokens, [&](int token) {
    return token < 0 || token >= config.vocabulary_size;
  });

  LayerResolver layers(description, config);
  const LayerLoop loop = config.inkling ? config.inkling->loop : LayerLoop();
  for (int i = 0; i < description.layer_count + loop.repeats(); ++i)
    PSA_RETURN_IF_ERROR(layers.Add(loop.StoredLayerOf(i)));
  return config;
}

absl::Status OverrideRope(const RopeOverrides& overrides,
                          ModelDescription& description) {
  RopeSettings& rope = description.rope;
  const double before = rope.scaling == "default" ? 1 : rope.factor;
  PSA_ASSIGN_OR_RETURN(const std::string changes, Override(overrides, rope));
  description.reading += changes;
  int& context = description.sizes.max_context;
  if (rope.scaling == "linear" && before > 0 && rope.factor > before)
    context = std::min<double>(context * rope.factor / before, kMaxContext);
  return absl::OkStatus();
}

}  // namespace psa::model
