// What sets the families of models apart, and the step from what a file says
// about a model to its ModelConfig. Both file formats go through it.

#ifndef PSA_MODEL_FAMILY_H_
#define PSA_MODEL_FAMILY_H_

#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/config.h"
#include "model/rope.h"

namespace psa::model {

enum class FileFormat { kGguf, kHuggingFace };

enum class Family {
  // Mistral too.
  kLlama,
  // Adds biases to queries, keys and values.
  kQwen2,
  // Normalises each head's queries and keys.
  kQwen3,
  // Does as Qwen 3, normalises the output of each half of a layer too, scales
  // embeddings, and gates with GELU. Sliding layers have a RoPE of their own.
  kGemma3,
};

// `architecture` is GGUF's general.architecture, or config.json's model_type.
absl::StatusOr<Family> FindFamily(FileFormat format,
                                  absl::string_view architecture);

struct ModelDescription {
  FileFormat format = FileFormat::kGguf;
  Family family = Family::kLlama;
  // The architecture, the sizes and the epsilon.
  ModelConfig sizes;
  // The sizes of every layer. A head size or a number of KV heads of 0 takes
  // its usual value.
  AttentionConfig attention;
  MlpConfig mlp;
  int layer_count = 0;
  // Whether the embedding is the output matrix too.
  bool tied_output = false;
  // q·k is divided by the root of this; 0 for the head size.
  double attention_divisor = 0;
  RopeSettings rope;
  // Only Gemma's sliding layers use this.
  RopeSettings sliding_rope;
  // 0 if no layer slides.
  int sliding_window = 0;
  // Which layers slide. If this is empty, they do from `first_sliding_layer`
  // on, but for every `full_layer_period`th where that is not 0.
  std::vector<bool> sliding_layers;
  int first_sliding_layer = 0;
  int full_layer_period = 0;
};

// Fails, naming it, on a size that is out of range.
absl::StatusOr<ModelConfig> ResolveConfig(const ModelDescription& description);

}  // namespace psa::model

#endif  // PSA_MODEL_FAMILY_H_
