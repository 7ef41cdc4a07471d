#ifndef PSA_MODEL_GGUF_OPEN_H_
#define PSA_MODEL_GGUF_OPEN_H_

#include <string>

#include "absl/status/statusor.h"
#include "model/checkpoint.h"

namespace psa::model {

// Opens a GGUF file. If it is any part of a split model, named as in
// NAME-00001-of-00003.gguf, this opens all the parts. An error names its file.
absl::StatusOr<Checkpoint> OpenGguf(const std::string& path);

// How the name of a split model's part ends. `index` counts from 0.
std::string GgufPartSuffix(int index, int count);

// Tells from the start of a file, with all its metadata, whether the model is
// one that is not supported.
absl::Status CheckGgufStart(absl::string_view start);

}  // namespace psa::model

#endif  // PSA_MODEL_GGUF_OPEN_H_
