// The experts of an Inkling 2's folder. They are floats, NVFP4 or MXFP8. No
// back end multiplies the last two, so they become Q8_0 as they load.

#ifndef PSA_MODEL_INKLING_PACKED_EXPERTS_H_
#define PSA_MODEL_INKLING_PACKED_EXPERTS_H_

#include <optional>
#include <string>
#include <vector>

#include "model/binding/binder.h"

namespace psa::model {

// One projection of all of a layer's experts.
class PackedExperts {
 public:
  // `rows` and `columns` are one expert's.
  PackedExperts(Binder& binder, const TensorName& name, int64_t experts,
                int64_t rows, int64_t columns);

  // Every `step`th of an expert's rows, from `first` on. The binder must have
  // had no error.
  WeightMatrix Rows(int64_t expert, int first, int step) const;

 private:
  int64_t rows_, columns_;
  Tensor floats_;
  absl::string_view codes_, scales_;
  // Only for NVFP4: what multiplies each expert.
  std::vector<float> factors_;
};

// If the named tensor has such codes: the shape of what they become.
std::optional<Tensor> UnpackedExperts(const StoredTensors& tensors,
                                      const std::string& name);

}  // namespace psa::model

#endif  // PSA_MODEL_INKLING_PACKED_EXPERTS_H_
