#ifndef PSA_WORKER_LAYERS_WEIGHT_LOADER_H_
#define PSA_WORKER_LAYERS_WEIGHT_LOADER_H_

#include <memory>
#include <vector>

#include "absl/status/status.h"
#include "base/prefix_hash.h"
#include "kernels/backend.h"
#include "model/model.h"

namespace psa::worker {

// Normalises each row, unless the model has no such norm.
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

// Adds a bias to each row, if the model has one.
struct Bias {
  void operator()(const kernels::Rows& rows) const {
    if (values != nullptr) backend->Add({values.get(), 1, rows.width}, rows);
  }

  kernels::Backend* backend = nullptr;
  kernels::DeviceFloats values;
};

// Copies weights to a device, and hashes them on the way. After an error it
// copies no more, and keeps that error.
class WeightLoader {
 public:
  WeightLoader(const model::Model& model, kernels::Backend& backend)
      : model_(model),
        backend_(backend),
        hash_(ExtendHash({}, model.Fingerprint())) {}

  // Both return null for a weight that is empty. `other` takes the weight in
  // place of the loader's own back end.
  kernels::DeviceFloats operator()(const std::vector<float>& vector,
                                   kernels::Backend* other = nullptr);
  std::unique_ptr<kernels::Matrix> operator()(
      const model::WeightMatrix& matrix, kernels::Backend* other = nullptr);
  RmsNorm Norm(const std::vector<float>& weight) {
    return {&backend_, (*this)(weight), model_.config().norm_epsilon};
  }
  worker::Bias Bias(const std::vector<float>& values,
                    kernels::Backend* other = nullptr) {
    return {&Target(other), (*this)(values, other)};
  }

  // The two halves of loading a matrix, for one that is not copied in its turn,
  // or not at all.
  std::unique_ptr<kernels::Matrix> Copy(const Tensor& tensor,
                                        kernels::Backend* other = nullptr);
  void Hash(const Tensor& tensor);
  void Hash(const std::vector<float>& vector);

  // Says that a decode step leaves so much of the matrices unread.
  void NoteUnread(int64_t bytes) { unread_bytes_ += bytes; }
  // Says that it reads so much again.
  void NoteReread(int64_t bytes) { unread_bytes_ -= bytes; }

  const absl::Status& status() const { return status_; }
  int64_t matrix_bytes() const { return matrix_bytes_; }
  // The part of those in the host's memory.
  int64_t host_bytes() const { return host_bytes_; }
  int64_t bytes_per_step() const { return matrix_bytes_ - unread_bytes_; }
  // The hash of the model's metadata and every weight. Disk caches are filed
  // under it, so neither it nor the order in which a layer loads its weights
  // may change.
  const PrefixHash& hash() const { return hash_; }

 private:
  kernels::Backend& Target(kernels::Backend* other) const {
    return other != nullptr ? *other : backend_;
  }
  // Lets go of any pages of the model's files as it passes them.
  void Hash(absl::string_view bytes);

  const model::Model& model_;
  kernels::Backend& backend_;
  PrefixHash hash_;
  absl::Status status_;
  int64_t matrix_bytes_ = 0;
  int64_t host_bytes_ = 0;
  int64_t unread_bytes_ = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_LAYERS_WEIGHT_LOADER_H_
