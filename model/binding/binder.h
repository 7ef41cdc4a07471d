#ifndef PSA_MODEL_BINDING_BINDER_H_
#define PSA_MODEL_BINDING_BINDER_H_

#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/status.h"
#include "model/family.h"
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

  Binder(FileFormat format, Family family, StoredTensors tensors)
      : format_(format), family_(family), unbound_(std::move(tensors)) {}

  Family family() const { return family_; }
  bool is_gguf() const { return format_ == FileFormat::kGguf; }
  bool ok() const { return status_.ok(); }

  // These take a tensor's whole name.
  bool Has(const TensorName& name) const {
    return unbound_.contains(Spell(name));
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

  // A tensor that is left is an error.
  absl::Status Finish() const;

 private:
  const std::string& Spell(const TensorName& name) const {
    return is_gguf() ? name.gguf : name.hugging_face;
  }
  std::optional<StoredTensor> Take(const TensorName& name, const Shape& shape,
                                   bool raw);

  FileFormat format_;
  Family family_;
  StoredTensors unbound_;
  absl::Status status_;
};

// `count` rows from `first` on. Of an empty matrix, they are empty.
WeightMatrix RowsOf(const Tensor& matrix, int64_t first, int64_t count);
// Every other run of `run` rows, from the first if `parity` is 0.
WeightMatrix AlternateRows(const Tensor& matrix, int64_t run, int parity);

}  // namespace psa::model

#endif  // PSA_MODEL_BINDING_BINDER_H_
