#ifndef PSA_MODEL_STORED_TENSOR_H_
#define PSA_MODEL_STORED_TENSOR_H_

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/tensor.h"

namespace psa::model {

// A tensor as its file lists it.
struct StoredTensor {
  TensorType type = TensorType::kF32;
  // The outermost dimension first.
  std::vector<int64_t> shape;
  absl::string_view bytes;
  // Whether its elements are plain bytes. Folders store quantised experts so,
  // with the codes in one tensor and the scales in another.
  bool raw = false;
};

// For AddTensor.
inline constexpr TensorTypeInfo kRawBytes = {TensorType::kMXFP4, "U8", 1, 1};

using StoredTensors = std::map<std::string, StoredTensor>;

// Adds the tensor that begins `offset` bytes into `data`. Fails if the name is
// taken, the shape is impossible, or `data` ends before the tensor does.
absl::Status AddTensor(absl::string_view name, const TensorTypeInfo& info,
                       const std::vector<int64_t>& shape,
                       absl::string_view data, uint64_t offset,
                       StoredTensors& tensors);

// Fails if `tensor` is quantised.
absl::StatusOr<std::vector<float>> ReadFloats(const StoredTensor& tensor);

}  // namespace psa::model

#endif  // PSA_MODEL_STORED_TENSOR_H_
