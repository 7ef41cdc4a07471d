#ifndef PSA_MODEL_STORED_TENSOR_H_
#define PSA_MODEL_STORED_TENSOR_H_

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "base/tensor.h"

namespace psa::model {

// A tensor as its file lists it.
struct StoredTensor {
  TensorType type = TensorType::kF32;
  // The outermost dimension first.
  std::vector<int64_t> shape;
  absl::string_view bytes;
};

using StoredTensors = std::map<std::string, StoredTensor>;

// Adds the tensor that begins `offset` bytes into `data`. Fails if the name is
// taken, the shape is impossible, or `data` ends before the tensor does.
absl::Status AddTensor(absl::string_view name, TensorType type,
                       const std::vector<int64_t>& shape,
                       absl::string_view data, uint64_t offset,
                       StoredTensors& tensors);

}  // namespace psa::model

#endif  // PSA_MODEL_STORED_TENSOR_H_
