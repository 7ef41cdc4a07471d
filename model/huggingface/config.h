#ifndef PSA_MODEL_HUGGINGFACE_CONFIG_H_
#define PSA_MODEL_HUGGINGFACE_CONFIG_H_

#include "absl/status/statusor.h"
#include "base/text/json_field.h"
#include "model/description.h"

namespace psa::model {

// Reads config.json, as transformers 4 or 5 writes it. What it leaves out has
// the value that transformers would give it.
absl::StatusOr<ModelDescription> DescribeFromConfig(const JsonField& config);

// Reads generation_config.json, but for its tokens that end a reply.
absl::Status ReadGenerationConfig(const JsonField& generation,
                                  ModelConfig& config);

}  // namespace psa::model

#endif  // PSA_MODEL_HUGGINGFACE_CONFIG_H_
