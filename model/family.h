// The families of models, and the names that each file format has for them.

#ifndef PSA_MODEL_FAMILY_H_
#define PSA_MODEL_FAMILY_H_

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa::model {

enum class FileFormat { kGguf, kHuggingFace };

enum class Family {
  // Mistral, Mixtral, Ministral and SmolLM too.
  kLlama,
  // Adds biases to queries, keys and values.
  kQwen2,
  // Normalises each head's queries and keys.
  kQwen3,
  // Does as Qwen 3 and gates its attention, but most layers are recurrent.
  kQwen35,
  // Does as Qwen 3, normalises the output of each half of a layer too, scales
  // embeddings, and gates with GELU. Sliding layers have a RoPE of their own.
  kGemma3,
  // Does as Gemma 3, and normalises values. Its layers differ in shape, may
  // share
  // KV, and may each have an embedding of their own.
  kGemma4,
  // Has biases throughout, attention sinks, and experts with a clamped SwiGLU.
  kGptOss,
};

constexpr bool IsGemma(Family family) {
  return family == Family::kGemma3 || family == Family::kGemma4;
}

// `architecture` is GGUF's general.architecture, or config.json's model_type.
absl::StatusOr<Family> FindFamily(FileFormat format,
                                  absl::string_view architecture);

}  // namespace psa::model

#endif  // PSA_MODEL_FAMILY_H_
