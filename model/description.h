// What a file says about a model, and the step from there to its ModelConfig.
// Both file formats go through it.

#ifndef PSA_MODEL_DESCRIPTION_H_
#define PSA_MODEL_DESCRIPTION_H_

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/config.h"
#include "model/family.h"
#include "model/rope.h"

namespace psa::model {

// Sizes in which a layer differs from the rest; 0 where it does not.
struct LayerSizes {
  int kv_heads = 0;
  int head_size = 0;
  int mlp_size = 0;
  int query_heads = 0;
};

struct ModelDescription {
  FileFormat format = FileFormat::kGguf;
  Family family = Family::kLlama;
  // All but the layers, the RoPEs and what the family implies.
  ModelConfig sizes;
  int layer_count = 0;
  // The layers of the MTP head, which follow the others in a GGUF file.
  int draft_layers = 0;
  // Whether the embedding may stand in for the output matrix.
  bool tied_output = false;
  // The rows of those two matrices, if padding follows the vocabulary's.
  int padded_vocabulary_size = 0;
  // Multiplies the logits, before any softcap.
  double logit_scale = 1;
  // If set, the norms of queries and keys have no weights in the files, and the
  // queries' multiplies by this.
  std::optional<float> query_scale;

  // The usual sizes of a layer. A head size or a number of KV heads of 0 takes
  // its usual value.
  AttentionConfig attention;
  GatedDeltaNetConfig delta_net;
  MlpConfig mlp;
  // Without experts, every layer has the MLP.
  MoeConfig moe;
  // Those of every full-attention layer, and then of single layers.
  LayerSizes full_layer_sizes;
  std::map<int, LayerSizes> layer_sizes;

  // Which layers have full attention. The others are recurrent if the family
  // is, and else slide. If this is empty, those before `first_sliding_layer`
  // have it, and every `full_layer_period`th where that is not 0.
  std::vector<bool> full_layers;
  int first_sliding_layer = 0;
  int full_layer_period = 0;
  // 0 if no layer slides.
  int sliding_window = 0;
  // Every `moe_period`th layer has the experts, but for these.
  int moe_period = 1;
  std::set<int> dense_layers;
  // So many of the last layers read an earlier one's KV.
  int shared_kv_layers = 0;
  // Whether their MLPs are twice as wide.
  bool wide_shared_layers = false;
  // Of the full-attention layers; see AttentionConfig.
  bool keys_as_values = false;

  // q·k is divided by the root of this; 0 for the head size.
  double attention_divisor = 0;
  RopeSettings rope;
  // Only Gemma's sliding layers use this.
  RopeSettings sliding_rope;
  // Which layers have RoPE. If this is empty, all do but every
  // `no_rope_period`th, where that is not 0.
  std::vector<bool> rope_layers;
  int no_rope_period = 0;
  // Whether no layer with full attention has it either.
  bool rope_only_if_sliding = false;

  // Names whatever makes the KV differ from what the same files give by
  // default, or gave in an earlier release. It is part of the fingerprint, so
  // that a cache of the other KV is not used.
  std::string reading;
};

// Whether the files give a stored layer full attention. A ModelConfig also
// gives it to a layer whose window holds the whole context.
bool IsFullLayer(const ModelDescription& description, int layer);

// An error names the flag.
absl::Status OverrideRope(const RopeOverrides& overrides,
                          ModelDescription& description);

// Fails, naming it, on a size that is out of range.
absl::StatusOr<ModelConfig> ResolveConfig(const ModelDescription& description);

}  // namespace psa::model

#endif  // PSA_MODEL_DESCRIPTION_H_
