#ifndef PSA_MODEL_HUGGINGFACE_OPEN_H_
#define PSA_MODEL_HUGGINGFACE_OPEN_H_

#include <string>

#include "absl/status/statusor.h"
#include "model/checkpoint.h"

namespace psa::model {

// Opens a folder with config.json, safetensors and tokenizer.json, any of which
// may be a symbolic link. An error names its file.
absl::StatusOr<Checkpoint> OpenHuggingFaceFolder(const std::string& path);

}  // namespace psa::model

#endif  // PSA_MODEL_HUGGINGFACE_OPEN_H_
