#ifndef PSA_MODEL_BINDING_BINDER_H_
#define PSA_MODEL_BINDING_BINDER_H_

#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/status.h"
#include "model/description.h"
#include "model/stored_tensor.h"
#include "model/weights.h"

namespace psa::model {

// What each format calls a tensor, or a group of them.
struct TensorName {
  std::string gguf;
  std::string hugging_face;

  TensorName operator+(const TensorName& rest) const {
    return {gguf + rest.gguf, hugging_face + rest.hugging_face};
  }
  TensorName operator+(const std::string& rest) const {
    return *this + TensorName{rest, rest};
  }
};

// Hands out each tensor once, having checked its shape. After an error its
// results are empty, and Finish reports the first one.
class Binder {
 public:
  using Shape = std::vector<int64_t>;

  // `model` must outlive this object.
  Binder(const ModelDescription& model, StoredTensors tensors)
      : model_(model), unbound_(std::move(tensors)) {}

  const ModelDescription& model() const { return model_; }
  Family family() const { return model_.family; }
  FamilyTraits traits() const { return TraitsOf(family()); }
  bool is_gguf() const { return model_.format == FileFormat::kGguf; }
  bool ok() const { return status_.ok(); }

  // These take a tensor's whole name.
  bool Has(const TensorName& name) const {
    return unbound_.contains(Spell(name));
  }
  bool HasShape(const TensorName& name, const Shape& shape) const {
    return Has(name) && unbound_.at(Spell(name)).shape == shape;
  }
  void Skip(const TensorName& name) { unbound_.erase(Spell(name)); }
  // One matrix, whose rows are all the dimensions but the last.
  Tensor Stacked(const TensorName& name, const Shape& shape);
  std::vector<float> Floats(const TensorName& name, const Shape& shape);
  absl::string_view Bytes(const TensorName& name, const Shape& shape);

  // These add ".weight" or ".bias".
  WeightMatrix Matrix(const TensorName& name, int64_t rows, int64_t columns) {
    return {Stacked(name + ".weight", {rows, columns})};
  }
  std::vector<float> Norm(const TensorName& name, int64_t size);
  std::vector<float> Bias(const TensorName& name, int64_t size) {
    return Floats(name + ".bias", {size});
  }

  void Fail(const absl::Status& error) { status_.Update(error); }
  // A tensor that is left is an error.
  absl::Status Finish() const;

 private:
  const std::string& Spell(const TensorName& name) const {
    return is_gguf() ? name.gguf : name.hugging_face;
  }
  std::optional<StoredTensor> Take(const TensorName& name, const Shape& shape,
                                   bool raw);

  const ModelDescription& model_;
  StoredTensors unbound_;
  absl::Status status_;
};

// `count` rows from `first` on. Of an empty matrix, they are empty.
WeightMatrix RowsOf(const Tensor& matrix, int64_t first, int64_t count);
// The rows of a matrix that is in groups of `period`: first one part of every
// group, and then the next part of every group.
struct RowRange {
  int64_t first, count;
};
WeightMatrix RowsOfGroups(const Tensor& matrix, int64_t period,
                          const std::vector<RowRange>& parts);
// Every other run of `run` rows, from the first if `parity` is 0.
inline WeightMatrix AlternateRows(const Tensor& matrix, int64_t run,
                                  int parity) {
  return RowsOfGroups(matrix, 2 * run, {{parity * run, run}});
}
// `count` columns of a matrix of floats, as rows: every `step`th from `first`.
WeightMatrix ColumnsOf(const Tensor& matrix, int64_t first, int64_t count,
                       int step = 1);
// Turns values that are [rows][columns] into [columns][rows].
std::vector<float> Transposed(const std::vector<float>& values,
                              int64_t columns);

}  // namespace psa::model

#endif  // PSA_MODEL_BINDING_BINDER_H_
