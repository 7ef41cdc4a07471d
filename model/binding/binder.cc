#include "model/binding/binder.h"

#include <cstring>
#include <functional>
#include <numeric>

#include "absl/strings/str_join.h"
#include "model/errors.h"

namespace psa::model {

std::optional<StoredTensor> Binder::Take(const TensorName& name,
                                         const Shape& shape, bool raw) {
  const std::string& spelling = Spell(name);
  auto node = unbound_.extract(spelling);
  if (node.empty()) {
    status_.Update(Malformed("tensor ", Quoted(spelling), " is missing"));
    return std::nullopt;
  }
  StoredTensor& tensor = node.mapped();
  // Converters differ in whether they keep a dimension of 1.
  Shape found = tensor.shape, wanted = shape;
  std::erase(found, 1);
  std::erase(wanted, 1);
  if (found != wanted ||
      (!tensor.shape.empty() && tensor.shape.back() != shape.back())) {
    status_.Update(Malformed("tensor ", Quoted(spelling), " has the shape [",
                             absl::StrJoin(tensor.shape, ", "),
                             "], but the configuration calls for [",
                             absl::StrJoin(shape, ", "), "]"));
  } else if (tensor.raw != raw) {
    status_.Update(Unsupported("type of tensor ", Quoted(spelling)));
  }
  if (!ok()) return std::nullopt;
  return std::move(tensor);
}

Tensor Binder::Stacked(const TensorName& name, const Shape& shape) {
  const auto stored = Take(name, shape, /*raw=*/false);
  if (!stored) return {};
  return {stored->type,
          std::accumulate(shape.begin(), shape.end() - 1, int64_t{1},
                          std::multiplies<>()),
          shape.back(),
          reinterpret_cast<const std::byte*>(stored->bytes.data())};
}

std::vector<float> Binder::Floats(const TensorName& name, const Shape& shape) {
  const auto stored = Take(name, shape, /*raw=*/false);
  if (!stored) return {};
  absl::StatusOr<std::vector<float>> values = ReadFloats(*stored);
  if (values.ok()) return *std::move(values);
  status_.Update(Locate(Spell(name), values.status()));
  return {};
}

absl::string_view Binder::Bytes(const TensorName& name, const Shape& shape) {
  const auto stored = Take(name, shape, /*raw=*/true);
  return stored ? stored->bytes : absl::string_view();
}

std::vector<float> Binder::Norm(const TensorName& name, int64_t size) {
  std::vector<float> weights = Floats(name + ".weight", {size});
  // The converter to GGUF has already added the 1.
  if (traits().centred_norms && !is_gguf()) {
    for (float& weight : weights) weight += 1;
  }
  return weights;
}

absl::Status Binder::Finish() const {
  if (!ok() || unbound_.empty()) return status_;
  return Unsupported("tensor ", Quoted(unbound_.begin()->first),
                     ", which has no place in the forward pass");
}

WeightMatrix RowsOf(const Tensor& matrix, int64_t first, int64_t count) {
  return {matrix.rows == 0 ? matrix : matrix.Slice(first, count)};
}

WeightMatrix RowsOfGroups(const Tensor& matrix, int64_t period,
                          const std::vector<RowRange>& parts) {
  const auto rearrange = [=](std::byte* to) {
    for (const auto [first, count] : parts) {
      const int64_t bytes = count * matrix.row_bytes();
      for (int64_t row = first; row < matrix.rows; row += period, to += bytes)
        std::memcpy(to, matrix.row(row), bytes);
    }
  };
  int64_t rows = 0;
  for (const RowRange& part : parts) rows += matrix.rows / period * part.count;
  return {{matrix.type, rows, matrix.columns}, rearrange, {matrix.view()}};
}

WeightMatrix ColumnsOf(const Tensor& matrix, int64_t first, int64_t count,
                       int step) {
  const auto rearrange = [=](std::byte* to) {
    const int64_t bytes = InfoOf(matrix.type).run_bytes,
                  stride = matrix.row_bytes();
    for (int64_t i = 0; i < count; ++i) {
      const std::byte* const column = matrix.data + (first + i * step) * bytes;
      for (int64_t row = 0; row < matrix.rows; ++row, to += bytes)
        std::memcpy(to, column + row * stride, bytes);
    }
  };
  return {{matrix.type, count, matrix.rows}, rearrange, {matrix.view()}};
}

std::vector<float> Transposed(const std::vector<float>& values,
                              int64_t columns) {
  const int64_t rows = std::ssize(values) / columns;
  std::vector<float> result(values.size());
  for (int64_t i = 0; i < std::ssize(values); ++i)
    result[i % columns * rows + i / columns] = values[i];
  return result;
}

}  // namespace psa::model
