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
  // Is Qwen 3 with text alone, but its folders transpose the experts.
  kQwen3Vl,
  // Does as Qwen 3 and gates its attention, but most layers are recurrent.
  kQwen35,
  // Does as Qwen 3.5, but orders a recurrent layer's rows by key head.
  kQwen3Next,
  // Does as Qwen 3, normalises the output of each half of a layer too, scales
  // embeddings, and gates with GELU. Sliding layers have a RoPE of their own.
  kGemma3,
  // Does as Gemma 3, and normalises values. Its layers differ in shape, may
  // share KV, and may each have an embedding of their own.
  kGemma4,
  // Has biases throughout, attention sinks, and experts with a clamped SwiGLU.
  kGptOss,
  // Gates its attention, normalises embeddings and the output of each half of a
  // layer, and has RoPE only in sliding layers.
  kMuseGlimmer,
  // Has layers of its own kind; see InklingConfig.
  kInkling2,
};

// What several families share, and no file states.
struct FamilyTraits {
  // Each head's queries and keys have RMS norms.
  bool head_norms = false;
  // See AttentionConfig::gated.
  bool gated = false;
  // That gate has no tensor of its own: each query head's rows are followed by
  // its gate's.
  bool gate_among_queries = false;
  // The layers without full attention are gated delta nets. Such a family also
  // has partial RoPE and a shared expert, and may have an MTP head.
  bool recurrent = false;
  // The output of each half of a layer has an RMS norm.
  bool post_norms = false;
  // A folder stores each norm's weights less 1.
  bool centred_norms = false;
  // Logits may have a softcap.
  bool caps_logits = false;
  // The converter to GGUF reorders the rows of queries and keys.
  bool interleaves_rope = false;
  // RoPE is in sections, for images. With text alone all have one position.
  bool rope_sections = false;
  // A folder may have a row for each input of an expert, and not each output.
  bool transposes_experts = false;
  // Every so many layers have full attention, unless the files say otherwise.
  int full_layer_period = 0;
};

constexpr FamilyTraits TraitsOf(Family family) {
  switch (family) {
    case Family::kLlama:
      return {.interleaves_rope = true};
    case Family::kQwen2:
      break;
    case Family::kQwen3:
      return {.head_norms = true};
    case Family::kQwen3Vl:
      return {.head_norms = true,
              .rope_sections = true,
              .transposes_experts = true};
    case Family::kQwen35:
    case Family::kQwen3Next:
      return {.head_norms = true,
              .gated = true,
              .gate_among_queries = true,
              .recurrent = true,
              .centred_norms = true,
              .rope_sections = true,
              .full_layer_period = 4};
    case Family::kGemma3:
      return {.head_norms = true,
              .post_norms = true,
              .centred_norms = true,
              .caps_logits = true,
              .full_layer_period = 6};
    case Family::kGemma4:
      return {.head_norms = true,
              .post_norms = true,
              .caps_logits = true,
              .full_layer_period = 6};
    case Family::kGptOss:
      return {.transposes_experts = true, .full_layer_period = 2};
    case Family::kMuseGlimmer:
      return {.head_norms = true,
              .gated = true,
              .post_norms = true,
              .centred_norms = true,
              .caps_logits = true,
              .interleaves_rope = true,
              .full_layer_period = 4};
    case Family::kInkling2:
      return {.gated = true, .caps_logits = true, .full_layer_period = 6};
  }
  return {};
}

constexpr bool IsGemma(Family family) {
  return family == Family::kGemma3 || family == Family::kGemma4;
}

// `architecture` is GGUF's general.architecture, or config.json's model_type.
absl::StatusOr<Family> FindFamily(FileFormat format,
                                  absl::string_view architecture);

}  // namespace psa::model

#endif  // PSA_MODEL_FAMILY_H_
