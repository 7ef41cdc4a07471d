#include "worker/layers/weight_loader.h"

#include <xxhash.h>

#include "base/status_macros.h"

namespace psa::worker {
namespace {

// Copies weights to a device, and hashes them on the way. After an error it
// copies no more, and keeps that error.
class Loader {
 public:
  Loader(const model::Model& model, kernels::Backend& backend)
      : model_(model),
        backend_(backend),
        hash_(ExtendHash({}, model.Fingerprint())) {}

  kernels::DeviceFloats operator()(const std::vector<float>& vector) {
    if (vector.empty() || !status_.ok()) return nullptr;
    Hash(vector.data(), vector.size() * sizeof(float));
    kernels::DeviceFloats floats = Take(backend_.Allocate(std::ssize(vector)));
    if (floats != nullptr) backend_.Upload(vector, floats.get());
    return floats;
  }

  std::unique_ptr<kernels::Matrix> operator()(const Tensor& tensor) {
    if (!status_.ok()) return nullptr;
    std::unique_ptr<kernels::Matrix> matrix = Take(backend_.LoadMatrix(tensor));
    if (matrix != nullptr) matrix_bytes_ += matrix->bytes();
    Hash(tensor);
    return matrix;
  }

  void Hash(const Tensor& tensor) {
    Hash(tensor.data, tensor.bytes());
    model_.ReleasePages(tensor);
  }

  const absl::Status& status() const { return status_; }
  int64_t matrix_bytes() const { return matrix_bytes_; }

  const PrefixHash& hash() const { return hash_; }

 private:
  // The operator chooses the weights, so a quick hash is enough for them.
  void Hash(const void* data, size_t bytes) {
    XXH128_canonical_t digest;
    XXH128_canonicalFromHash(&digest, XXH3_128bits(data, bytes));
    hash_ = ExtendHash(
        hash_, absl::string_view(reinterpret_cast<const char*>(digest.digest),
                                 sizeof(digest.digest)));
  }

  template <typename T>
  T Take(absl::StatusOr<T> result) {
    status_ = result.status();
    return result.ok() ? *std::move(result) : nullptr;
  }

  const model::Model& model_;
  kernels::Backend& backend_;
  PrefixHash hash_;
  absl::Status status_;
  int64_t matrix_bytes_ = 0;
};

}  // namespace

absl::StatusOr<DeviceWeights> DeviceWeights::Load(const model::Model& model,
                                                  kernels::Backend& backend) {
  Loader load(model, backend);
  DeviceWeights weights;
  for (const model::LayerWeights& layer : model.weights().layers) {
    weights.layers.push_back({
        .attention_norm = load(layer.attention_norm),
        .query = load(layer.query),
        .key = load(layer.key),
        .value = load(layer.value),
        .query_bias = load(layer.query_bias),
        .key_bias = load(layer.key_bias),
        .value_bias = load(layer.value_bias),
        .query_norm = load(layer.query_norm),
        .key_norm = load(layer.key_norm),
        .attention_output = load(layer.attention_output),
        .post_attention_norm = load(layer.post_attention_norm),
        .feed_forward_norm = load(layer.feed_forward_norm),
        .gate = load(layer.gate),
        .up = load(layer.up),
        .down = load(layer.down),
        .post_feed_forward_norm = load(layer.post_feed_forward_norm),
    });
  }
  weights.output_norm = load(model.weights().output_norm);
  weights.output = load(model.weights().output);
  if (model.weights().embedding.data != model.weights().output.data)
    load.Hash(model.weights().embedding);
  weights.hash = load.hash();
  weights.matrix_bytes = load.matrix_bytes();
  PSA_RETURN_IF_ERROR(load.status());
  return weights;
}

}  // namespace psa::worker
