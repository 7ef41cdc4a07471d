#ifndef PSA_MODEL_HUGGINGFACE_OPEN_H_
#define PSA_MODEL_HUGGINGFACE_OPEN_H_

#include <set>
#include <string>

#include "absl/status/statusor.h"
#include "model/checkpoint.h"

namespace psa::model {

// Besides config.json and tokenizer.json, a folder has one of these two, and
// may have the rest.
inline constexpr char kWholeWeights[] = "model.safetensors";
inline constexpr char kShardIndex[] = "model.safetensors.index.json";
inline constexpr const char* kOptionalFolderFiles[] = {
    "tokenizer_config.json", "generation_config.json", "chat_template.json",
    "chat_template.jinja", "additional_chat_templates/tool_use.jinja"};
// A folder that we have quantised has this instead. It is laid out as
// safetensors are, but its tensors may have GGUF's types.
inline constexpr char kQuantizedWeights[] = "model.quantized";

// The files that a kShardIndex names.
absl::StatusOr<std::set<std::string>> ReadShardIndex(absl::string_view index);

// Opens a folder with config.json, safetensors and tokenizer.json, any of which
// may be a symbolic link. An error names its file.
absl::StatusOr<Checkpoint> OpenHuggingFaceFolder(const std::string& path);

}  // namespace psa::model

#endif  // PSA_MODEL_HUGGINGFACE_OPEN_H_
