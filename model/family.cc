#include "model/family.h"

#include <vector>

#include "absl/strings/str_join.h"
#include "model/errors.h"

namespace psa::model {
namespace {

struct Architecture {
  FileFormat format;
  absl::string_view name;
  Family family;
};

constexpr Architecture kArchitectures[] = {
    {FileFormat::kGguf, "llama", Family::kLlama},
    {FileFormat::kGguf, "mistral3", Family::kLlama},
    {FileFormat::kGguf, "smollm3", Family::kLlama},
    {FileFormat::kGguf, "qwen2", Family::kQwen2},
    {FileFormat::kGguf, "qwen3", Family::kQwen3},
    {FileFormat::kGguf, "qwen3moe", Family::kQwen3},
    {FileFormat::kGguf, "qwen3vl", Family::kQwen3Vl},
    {FileFormat::kGguf, "qwen3vlmoe", Family::kQwen3Vl},
    {FileFormat::kGguf, "qwen3next", Family::kQwen3Next},
    {FileFormat::kGguf, "qwen35", Family::kQwen35},
    {FileFormat::kGguf, "qwen35moe", Family::kQwen35},
    {FileFormat::kGguf, "gemma3", Family::kGemma3},
    {FileFormat::kGguf, "gemma4", Family::kGemma4},
    {FileFormat::kGguf, "gpt-oss", Family::kGptOss},
    {FileFormat::kGguf, "muse-glimmer", Family::kMuseGlimmer},
    {FileFormat::kGguf, "inkling2", Family::kInkling2},
    {FileFormat::kGguf, "inkling2_loop", Family::kInkling2},
    {FileFormat::kHuggingFace, "llama", Family::kLlama},
    {FileFormat::kHuggingFace, "mistral", Family::kLlama},
    {FileFormat::kHuggingFace, "mixtral", Family::kLlama},
    {FileFormat::kHuggingFace, "ministral3", Family::kLlama},
    {FileFormat::kHuggingFace, "mistral3", Family::kLlama},
    {FileFormat::kHuggingFace, "smollm3", Family::kLlama},
    {FileFormat::kHuggingFace, "qwen2", Family::kQwen2},
    {FileFormat::kHuggingFace, "qwen3", Family::kQwen3},
    {FileFormat::kHuggingFace, "qwen3_moe", Family::kQwen3},
    {FileFormat::kHuggingFace, "qwen3_vl", Family::kQwen3Vl},
    {FileFormat::kHuggingFace, "qwen3_vl_moe", Family::kQwen3Vl},
    {FileFormat::kHuggingFace, "qwen3_next", Family::kQwen3Next},
    {FileFormat::kHuggingFace, "qwen3_5", Family::kQwen35},
    {FileFormat::kHuggingFace, "qwen3_5_text", Family::kQwen35},
    {FileFormat::kHuggingFace, "qwen3_5_moe", Family::kQwen35},
    {FileFormat::kHuggingFace, "qwen3_5_moe_text", Family::kQwen35},
    {FileFormat::kHuggingFace, "gemma3", Family::kGemma3},
    {FileFormat::kHuggingFace, "gemma3_text", Family::kGemma3},
    {FileFormat::kHuggingFace, "gemma4", Family::kGemma4},
    {FileFormat::kHuggingFace, "gemma4_text", Family::kGemma4},
    {FileFormat::kHuggingFace, "gemma4_unified", Family::kGemma4},
    {FileFormat::kHuggingFace, "gemma4_unified_text", Family::kGemma4},
    {FileFormat::kHuggingFace, "gpt_oss", Family::kGptOss},
    {FileFormat::kHuggingFace, "muse_glimmer", Family::kMuseGlimmer},
    {FileFormat::kHuggingFace, "inkling2", Family::kInkling2},
    {FileFormat::kHuggingFace, "inkling2_text", Family::kInkling2},
    {FileFormat::kHuggingFace, "inkling2_loop", Family::kInkling2},
    {FileFormat::kHuggingFace, "inkling2_loop_text", Family::kInkling2},
};

}  // namespace

absl::StatusOr<Family> FindFamily(FileFormat format,
                                  absl::string_view architecture) {
  std::vector<absl::string_view> supported;
  for (const Architecture& known : kArchitectures) {
    if (known.format != format) continue;
    if (known.name == architecture) return known.family;
    supported.push_back(known.name);
  }
  return Unsupported("architecture ", Quoted(architecture),
                     "; these are supported: ", absl::StrJoin(supported, ", "));
}

}  // namespace psa::model
