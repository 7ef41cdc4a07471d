#include "model/binding/weights_binder.h"

#include <optional>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "model/binding/binder.h"
#include "model/binding/feed_forwards.h"
#include "model/binding/mixers.h"
#include "model/inkling/binding.h"
#include "model/inkling/packed_experts.h"

namespace psa::model {
namespace {

TensorName FeedForwardNormName(Family family) {
  const FamilyTraits traits = TraitsOf(family);
  if (traits.post_norms) return {"ffn_norm", "pre_feedforward_layernorm"};
  const bool as_gemma = traits.recurrent || family == Family::kGptOss;
  return {as_gemma ? "post_attention_norm" : "ffn_norm",
          "post_attention_layernorm"};
}

// `in` begins the names of the layer's tensors.
LayerWeights BindLayer(Binder& binder, const ModelConfig& config, size_t index,
                       const TensorName& in) {
  const int hidden = config.hidden_size;

  LayerWeights layer;
  layer.mixer_norm =
      binder.Norm(in + TensorName{"attn_norm", "input_layernorm"}, hidden);
  std::visit([&](auto& kind) { layer.mixer = Bind(binder, in, hidden, kind); },
             config.layers[index].mixer);
  layer.feed_forward_norm =
      binder.Norm(in + FeedForwardNormName(binder.family()), hidden);
  std::visit(
      [&](auto& kind) { layer.feed_forward = Bind(binder, in, hidden, kind); },
      config.layers[index].feed_forward);
  if (!binder.traits().post_norms) return layer;

  layer.post_mixer_norm = binder.Norm(
      in + TensorName{"post_attention_norm", "post_attention_layernorm"},
      hidden);
  layer.post_feed_forward_norm = binder.Norm(
      in + TensorName{"post_ffw_norm", "post_feedforward_layernorm"}, hidden);
  const TensorName scale =
      in + TensorName{"layer_output_scale.weight", "layer_scalar"};
  if (binder.family() == Family::kGemma4 && binder.Has(scale)) {
    for (const float value : binder.Floats(scale, {1}))
      layer.output_scale = value;
  }
  if (const int size = config.per_layer_size; size > 0) {
    layer.per_layer = {
        .gate = binder.Matrix(
            in + TensorName{"inp_gate", "per_layer_input_gate"}, size, hidden),
        .output = binder.Matrix(in + TensorName{"proj", "per_layer_projection"},
                                hidden, size),
        .output_norm = binder.Norm(
            in + TensorName{"post_norm", "post_per_layer_input_norm"}, hidden)};
  }
  return layer;
}

void BindPerLayerEmbedding(Binder& binder, const ModelConfig& config,
                           ModelWeights& weights) {
  const int64_t size = config.per_layer_size,
                width = size * std::ssize(config.layers);
  weights.per_layer_embedding = binder.Stacked(
      TensorName{"per_layer_token_embd", "model.embed_tokens_per_layer"} +
          ".weight",
      {config.vocabulary_size, width});
  weights.per_layer_projection_norm = binder.Norm(
      {"per_layer_proj_norm", "model.per_layer_projection_norm"}, size);
  const WeightMatrix projections = binder.Matrix(
      {"per_layer_model_proj", "model.per_layer_model_projection"}, width,
      config.hidden_size);
  for (int64_t i = 0; i < std::ssize(weights.layers); ++i)
    weights.layers[i].per_layer.projection =
        RowsOf(projections, i * size, size);
}

// Nothing but the output matrix reads it, so it takes the logits' scale.
std::vector<float> BindOutputNorm(Binder& binder, int hidden) {
  const TensorName name = {"output_norm", "model.norm"};
  // Unlike that family's other norms, it has no "1 +".
  std::vector<float> norm = binder.family() == Family::kMuseGlimmer
                                ? binder.Floats(name + ".weight", {hidden})
                                : binder.Norm(name, hidden);
  for (float& weight : norm) weight *= binder.model().logit_scale;
  return norm;
}

// All but the embeddings, which stay in their file.
std::vector<Tensor> ListMatrices(const StoredTensors& tensors) {
  std::vector<Tensor> matrices;
  for (const auto& [name, tensor] : tensors) {
    if (tensor.shape.size() < 2 || absl::StrContains(name, "token_embd") ||
        absl::StrContains(name, "embed_tokens") ||
        name == "model.embed.weight") {
      continue;
    }
    if (const std::optional<Tensor> experts = UnpackedExperts(tensors, name)) {
      matrices.push_back(*experts);
      continue;
    }
    // A row of MXFP4 codes is one run, and its scale counts with it.
    if (tensor.raw && !absl::EndsWith(name, "_blocks")) continue;
    Tensor& matrix = matrices.emplace_back(
        tensor.type, 1, tensor.raw ? 32 : tensor.shape.back());
    for (size_t i = 0; i + 1 < tensor.shape.size(); ++i)
      matrix.rows *= tensor.shape[i];
  }
  return matrices;
}

}  // namespace

absl::StatusOr<ModelWeights> BindWeights(const ModelDescription& description,
                                         const ModelConfig& config,
                                         StoredTensors tensors) {
  ModelWeights weights = {.tied_output = description.tied_output,
                          .matrices = ListMatrices(tensors)};
  Binder binder(description, std::move(tensors));
  if (config.inkling) {
    BindInkling(binder, config, *config.inkling, weights);
    PSA_RETURN_IF_ERROR(binder.Finish());
    return weights;
  }
  const Binder::Shape table = {config.vocabulary_size, config.hidden_size};
  weights.embedding =
      binder.Stacked({"token_embd.weight", "model.embed_tokens.weight"}, table);
  for (size_t i = 0; i < config.layers.size() && binder.ok(); ++i) {
    weights.layers.push_back(BindLayer(
        binder, config, i,
        {absl::StrCat("blk.", i, "."), absl::StrCat("model.layers.", i, ".")}));
  }
  if (config.per_layer_size > 0) BindPerLayerEmbedding(binder, config, weights);
  weights.output_norm = BindOutputNorm(binder, config.hidden_size);
  if (description.family == Family::kMuseGlimmer && binder.ok())
    weights.embedding_norm.assign(config.hidden_size, 1);
  // As in transformers, a matrix in the files wins over a tie in the
  // configuration.
  if (const TensorName output = {"output.weight", "lm_head.weight"};
      !description.tied_output || binder.Has(output)) {
    weights.output = binder.Stacked(output, table);
  } else {
    weights.output = weights.matrices.emplace_back(weights.embedding);
  }
  PSA_RETURN_IF_ERROR(binder.Finish());
  return weights;
}

absl::StatusOr<ModelWeights> BindMtpHead(const ModelDescription& description,
                                         const ModelConfig& config,
                                         const Tensor& embedding,
                                         StoredTensors tensors) {
  const std::string block = absl::StrCat("blk.", description.layer_count, ".");
  const TensorName own = {block + "nextn.", "mtp."};
  const int64_t hidden = config.hidden_size;
  ModelWeights weights = {.embedding = embedding,
                          .matrices = ListMatrices(tensors)};
  Binder binder(description, std::move(tensors));
  weights.mtp_input = {
      binder.Norm(own + TensorName{"enorm", "pre_fc_norm_embedding"}, hidden),
      binder.Norm(own + TensorName{"hnorm", "pre_fc_norm_hidden"}, hidden),
      binder.Matrix(own + TensorName{"eh_proj", "fc"}, hidden, 2 * hidden)};
  weights.layers.push_back(
      BindLayer(binder, config, 0, {block, "mtp.layers.0."}));
  weights.output_norm =
      binder.Norm(own + TensorName{"shared_head_norm", "norm"}, hidden);
  PSA_RETURN_IF_ERROR(binder.Finish());
  return weights;
}

}  // namespace psa::model
