#include "model/stored_tensor.h"

#include <cstring>

#include "absl/strings/str_join.h"
#include "base/float16.h"
#include "model/errors.h"

namespace psa::model {

absl::Status AddTensor(absl::string_view name, const TensorTypeInfo& info,
                       const std::vector<int64_t>& shape,
                       absl::string_view data, uint64_t offset,
                       StoredTensors& tensors) {
  // Far past any real tensor, and far short of overflow.
  constexpr int64_t kMaxWeights = int64_t{1} << 48;

  const int64_t columns = shape.empty() ? 1 : shape.back();
  int64_t weights = 1;
  for (const int64_t size : shape) {
    if (size <= 0 || size > kMaxWeights / weights ||
        columns % info.run_weights != 0) {
      return Malformed("tensor ", Quoted(name), " has the shape [",
                       absl::StrJoin(shape, ", "), "], which is impossible in ",
                       info.name);
    }
    weights *= size;
  }
  const uint64_t size = weights / info.run_weights * info.run_bytes;
  if (offset > data.size() || size > data.size() - offset) {
    return Truncated("tensor " + Quoted(name));
  }
  if (!tensors
           .try_emplace(
               std::string(name),
               StoredTensor{info.type, shape, data.substr(offset, size),
                            info.run_bytes == 1})
           .second) {
    return Malformed("tensor ", Quoted(name), " is listed twice");
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<float>> ReadFloats(const StoredTensor& tensor) {
  const TensorTypeInfo info = InfoOf(tensor.type);
  if (info.run_weights != 1) {
    return Unsupported("tensor type ", info.name, " for a vector");
  }
  std::vector<float> values(tensor.bytes.size() / info.run_bytes);
  if (tensor.type == TensorType::kF32) {
    std::memcpy(values.data(), tensor.bytes.data(), tensor.bytes.size());
    return values;
  }
  for (size_t i = 0; i < values.size(); ++i) {
    uint16_t bits;
    std::memcpy(&bits, tensor.bytes.data() + i * sizeof bits, sizeof bits);
    values[i] = tensor.type == TensorType::kF16 ? HalfToFloat(bits)
                                                : Bfloat16ToFloat(bits);
  }
  return values;
}

}  // namespace psa::model
