#ifndef PSA_MODEL_QUANTIZE_WEIGHTS_FILE_H_
#define PSA_MODEL_QUANTIZE_WEIGHTS_FILE_H_

#include <filesystem>
#include <functional>
#include <span>

#include "absl/status/status.h"
#include "model/checkpoint.h"
#include "model/quantize/quantization.h"
#include "model/quantize/recipe.h"

namespace psa::model {

// Writes the tensors of `plan` to a new file: for a GGUF checkpoint a whole
// GGUF model, and for a folder its kQuantizedWeights. Only some megabytes of
// either are in memory at once. `on_progress` is told the share that is done.
absl::Status WriteWeightsFile(const Checkpoint& checkpoint,
                              std::span<const PlannedTensor> plan,
                              Quantization quantization, int threads,
                              const std::filesystem::path& path,
                              const std::function<void(double)>& on_progress);

}  // namespace psa::model

#endif  // PSA_MODEL_QUANTIZE_WEIGHTS_FILE_H_
