#include "model/stored_tensor.h"

#include "absl/strings/str_join.h"
#include "model/errors.h"

namespace psa::model {

absl::Status AddTensor(absl::string_view name, TensorType type,
                       const std::vector<int64_t>& shape,
                       absl::string_view data, uint64_t offset,
                       StoredTensors& tensors) {
  // Far past any real tensor, and far short of overflow.
  constexpr int64_t kMaxWeights = int64_t{1} << 48;
  const TensorTypeInfo info = InfoOf(type);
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
           .try_emplace(std::string(name),
                        StoredTensor{type, shape, data.substr(offset, size)})
           .second) {
    return Malformed("tensor ", Quoted(name), " is listed twice");
  }
  return absl::OkStatus();
}

}  // namespace psa::model
