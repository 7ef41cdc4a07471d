#include "worker/layers/weight_loader.h"

#include <xxhash.h>

#include <utility>

namespace psa::worker {

kernels::DeviceFloats WeightLoader::operator()(
    const std::vector<float>& vector) {
  if (vector.empty() || !status_.ok()) return nullptr;
  Hash(vector.data(), vector.size() * sizeof(float));
  auto floats = backend_.Allocate(std::ssize(vector));
  if (status_ = floats.status(); !status_.ok()) return nullptr;
  backend_.Upload(vector, floats->get());
  return *std::move(floats);
}

std::unique_ptr<kernels::Matrix> WeightLoader::operator()(
    const Tensor& tensor) {
  if (!status_.ok()) return nullptr;
  auto matrix = backend_.LoadMatrix(tensor);
  if (status_ = matrix.status(); !status_.ok()) return nullptr;
  matrix_bytes_ += (*matrix)->bytes();
  Hash(tensor);
  return *std::move(matrix);
}

void WeightLoader::Hash(const Tensor& tensor) {
  Hash(tensor.data, tensor.bytes());
  model_.ReleasePages(tensor);
}

// The operator chooses the weights, so a quick hash is enough for them.
void WeightLoader::Hash(const void* data, size_t bytes) {
  XXH128_canonical_t digest;
  XXH128_canonicalFromHash(&digest, XXH3_128bits(data, bytes));
  hash_ = ExtendHash(
      hash_, absl::string_view(reinterpret_cast<const char*>(digest.digest),
                               sizeof(digest.digest)));
}

}  // namespace psa::worker
