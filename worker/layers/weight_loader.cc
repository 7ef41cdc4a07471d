#include "worker/layers/weight_loader.h"

#include <xxhash.h>

#include <utility>

namespace psa::worker {

kernels::DeviceFloats WeightLoader::operator()(const std::vector<float>& vector,
                                               kernels::Backend* other) {
  if (vector.empty() || !status_.ok()) return nullptr;
  Hash(vector);
  auto floats = Target(other).Allocate(std::ssize(vector));
  if (status_ = floats.status(); !status_.ok()) return nullptr;
  Target(other).Upload(vector, floats->get());
  return *std::move(floats);
}

std::unique_ptr<kernels::Matrix> WeightLoader::operator()(
    const model::WeightMatrix& matrix, kernels::Backend* other) {
  if (matrix.rows == 0 || !status_.ok()) return nullptr;
  std::vector<std::byte> rearranged;
  if (matrix.rearrange) {
    rearranged.resize(matrix.bytes());
    matrix.rearrange(rearranged.data());
    for (const absl::string_view source : matrix.sources)
      model_.ReleasePages(source);
  }
  const Tensor tensor = {matrix.type, matrix.rows, matrix.columns,
                         matrix.rearrange ? rearranged.data() : matrix.data};
  std::unique_ptr<kernels::Matrix> copy = Copy(tensor, other);
  Hash(tensor);
  return copy;
}

std::unique_ptr<kernels::Matrix> WeightLoader::Copy(const Tensor& tensor,
                                                    kernels::Backend* other) {
  if (!status_.ok()) return nullptr;
  auto matrix = Target(other).LoadMatrix(tensor);
  if (status_ = matrix.status(); !status_.ok()) return nullptr;
  matrix_bytes_ += (*matrix)->bytes();
  if (Target(other).uses_host_memory()) host_bytes_ += (*matrix)->bytes();
  return *std::move(matrix);
}

void WeightLoader::Hash(const Tensor& tensor) { Hash(tensor.view()); }

void WeightLoader::Hash(const std::vector<float>& vector) {
  Hash(absl::string_view(reinterpret_cast<const char*>(vector.data()),
                         vector.size() * sizeof(float)));
}

// The operator chooses the weights, so a quick hash is enough for them.
void WeightLoader::Hash(absl::string_view bytes) {
  constexpr size_t kPieceBytes = 16 << 20;
  const std::unique_ptr<XXH3_state_t, decltype(&XXH3_freeState)> state(
      XXH3_createState(), XXH3_freeState);
  XXH3_128bits_reset(state.get());
  for (size_t at = 0; at < bytes.size(); at += kPieceBytes) {
    const absl::string_view piece = bytes.substr(at, kPieceBytes);
    XXH3_128bits_update(state.get(), piece.data(), piece.size());
    model_.ReleasePages(piece);
  }
  XXH128_canonical_t digest;
  XXH128_canonicalFromHash(&digest, XXH3_128bits_digest(state.get()));
  hash_ = ExtendHash(
      hash_, absl::string_view(reinterpret_cast<const char*>(digest.digest),
                               sizeof(digest.digest)));
}

}  // namespace psa::worker
