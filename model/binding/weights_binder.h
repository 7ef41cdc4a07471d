#ifndef PSA_MODEL_BINDING_WEIGHTS_BINDER_H_
#define PSA_MODEL_BINDING_WEIGHTS_BINDER_H_

#include "absl/status/statusor.h"
#include "model/config.h"
#include "model/description.h"
#include "model/stored_tensor.h"
#include "model/weights.h"

namespace psa::model {

// Gives each tensor its role, and checks its shape. A tensor that has no role
// is an error, since leaving it out would change the results.
absl::StatusOr<ModelWeights> BindWeights(const ModelDescription& description,
                                         const ModelConfig& config,
                                         StoredTensors tensors);

// The same for an MTP head. `config` has its one layer, and `embedding` is its
// model's.
absl::StatusOr<ModelWeights> BindMtpHead(const ModelDescription& description,
                                         const ModelConfig& config,
                                         const Tensor& embedding,
                                         StoredTensors tensors);

}  // namespace psa::model

#endif  // PSA_MODEL_BINDING_WEIGHTS_BINDER_H_
