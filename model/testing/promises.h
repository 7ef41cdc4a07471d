// What the fuzz targets require of whatever the readers accept.

#ifndef PSA_MODEL_TESTING_PROMISES_H_
#define PSA_MODEL_TESTING_PROMISES_H_

#include <vector>

#include "absl/strings/string_view.h"
#include "model/config.h"
#include "model/stored_tensor.h"
#include "model/testing/tiny_model.h"
#include "model/weights.h"

namespace psa::model {

// Every tensor lies within `file`.
void RequireWithin(const StoredTensors& tensors, absl::string_view file);

// The forward pass can trust the sizes, and gets no NaN from the settings.
void RequireSound(const ModelConfig& config, const ModelWeights& weights);

// A model of each family, so small that its file is nearly all metadata.
std::vector<TinyModel> SeedModels();

}  // namespace psa::model

#endif  // PSA_MODEL_TESTING_PROMISES_H_
