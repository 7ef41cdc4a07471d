// Which type each tensor of a model gets.

#ifndef PSA_MODEL_QUANTIZE_RECIPE_H_
#define PSA_MODEL_QUANTIZE_RECIPE_H_

#include <cstdint>
#include <string>
#include <vector>

#include "model/checkpoint.h"
#include "model/quantize/quantization.h"
#include "model/stored_tensor.h"

namespace psa::model {

// One tensor of a quantised copy. If `type` is the source's, it is copied.
struct PlannedTensor {
  bool changes() const { return type != source->type; }
  int64_t bytes() const;

  std::string name;
  const StoredTensor* source = nullptr;
  TensorType type = TensorType::kF32;
  // Where it begins in the copy's data.
  int64_t offset = 0;
};

// Lists every tensor of `checkpoint`, which the result points into. Only
// matrices of 16- and 32-bit floats change. `quantization` is not kNone.
std::vector<PlannedTensor> PlanTensors(const Checkpoint& checkpoint,
                                       Quantization quantization);

}  // namespace psa::model

#endif  // PSA_MODEL_QUANTIZE_RECIPE_H_
