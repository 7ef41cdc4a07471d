#ifndef PSA_MODEL_HUGGINGFACE_SAFETENSORS_H_
#define PSA_MODEL_HUGGINGFACE_SAFETENSORS_H_

#include "absl/status/status.h"
#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/stored_tensor.h"

namespace psa::model {

// Adds the tensors of a safetensors file, as views of `bytes`. A model that
// also sees images gives only its language model, under the names that a text
// model would use. The format itself has no quantised types.
//
// The tensors of an MTP head, or the first error in them, go to `mtp_tensors`.
absl::Status AddSafetensors(
    absl::string_view bytes, StoredTensors& tensors,
    bool allow_quantized = false,
    absl::StatusOr<StoredTensors>* mtp_tensors = nullptr);

}  // namespace psa::model

#endif  // PSA_MODEL_HUGGINGFACE_SAFETENSORS_H_
