// What a GGUF file's metadata says about its model.

#ifndef PSA_MODEL_GGUF_METADATA_H_
#define PSA_MODEL_GGUF_METADATA_H_

#include <string>

#include "absl/status/statusor.h"
#include "model/description.h"
#include "model/gguf/file.h"
#include "model/stored_tensor.h"

namespace psa::model {

absl::StatusOr<ModelDescription> DescribeFromMetadata(const GgufFile& file);

// Takes from the tensors what other formats keep in the configuration.
absl::Status DescribeFromTensors(StoredTensors& tensors,
                                 ModelDescription& model);

// Ollama's own converter wrote Gemma 3 without what Ollama's code supplies: the
// norm's epsilon, RoPE's settings and a Jinja template.
bool IsOllamasGemma3(const GgufFile& file);

// Empty if it has none.
absl::StatusOr<std::string> ReadChatTemplate(const GgufFile& file);

}  // namespace psa::model

#endif  // PSA_MODEL_GGUF_METADATA_H_
