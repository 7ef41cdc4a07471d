#ifndef PSA_MODEL_HUGGINGFACE_SAFETENSORS_H_
#define PSA_MODEL_HUGGINGFACE_SAFETENSORS_H_

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "model/stored_tensor.h"

namespace psa::model {

enum class ModelPart { kText, kMtpHead };

// Adds the tensors of a safetensors file, as views of `bytes`. A model that
// also sees images gives only its language model, under the names that a text
// model would use. The format itself has no quantised types.
absl::Status AddSafetensors(absl::string_view bytes, StoredTensors& tensors,
                            bool allow_quantized = false,
                            ModelPart part = ModelPart::kText);

}  // namespace psa::model

#endif  // PSA_MODEL_HUGGINGFACE_SAFETENSORS_H_
