#ifndef PSA_WORKER_LAYERS_WEIGHT_LOADER_H_
#define PSA_WORKER_LAYERS_WEIGHT_LOADER_H_

#include <memory>
#include <vector>

#include "absl/status/status.h"
#include "base/prefix_hash.h"
#include "kernels/backend.h"
#include "model/model.h"

namespace psa::worker {

// Does nothing where the model has no such weight.
struct RmsNorm {
  void operator()(const kernels::Rows& input,
                  const kernels::Rows& output) const {
    if (weight != nullptr)
      backend->RmsNorm(input, weight.get(), epsilon, output);
  }

  kernels::Backend* backend = nullptr;
  kernels::DeviceFloats weight;
  float epsilon = 0;
};

// Copies weights to a device, and hashes them on the way. After an error it
// copies no more, and keeps that error.
class WeightLoader {
 public:
  WeightLoader(const model::Model& model, kernels::Backend& backend)
      : model_(model),
        backend_(backend),
        hash_(ExtendHash({}, model.Fingerprint())) {}

  // Null for an empty vector.
  kernels::DeviceFloats operator()(const std::vector<float>& vector);
  std::unique_ptr<kernels::Matrix> operator()(const Tensor& tensor);
  RmsNorm Norm(const std::vector<float>& weight) {
    return {&backend_, (*this)(weight), model_.config().norm_epsilon};
  }
  // For a tensor that stays in its file.
  void Hash(const Tensor& tensor);

  const absl::Status& status() const { return status_; }
  int64_t matrix_bytes() const { return matrix_bytes_; }
  // Of the model's metadata and every weight. Disk caches are filed under it,
  // so neither it nor the order in which a layer loads its weights may change.
  const PrefixHash& hash() const { return hash_; }

 private:
  void Hash(const void* data, size_t bytes);

  const model::Model& model_;
  kernels::Backend& backend_;
  PrefixHash hash_;
  absl::Status status_;
  int64_t matrix_bytes_ = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_WEIGHT_LOADER_H_
