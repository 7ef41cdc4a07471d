// Rearranges quantised weights into the tiles that products.h describes.

#ifndef PSA_KERNELS_CUDA_TILES_H_
#define PSA_KERNELS_CUDA_TILES_H_

#include <cstdint>
#include <span>

#include "base/tensor.h"
#include "kernels/cuda/device/products.h"

namespace psa::kernels::cuda {

// Fills in every field except `data`.
Weights DescribeWeights(const Tensor& tensor);

// The pairs of words in one panel.
inline int64_t PanelPairs(const Weights& weights) {
  return int64_t{weights.tiles_across()} * kTileFormats[weights.format].pairs();
}

// The memory that the tensor takes on a GPU.
int64_t DeviceBytes(const Tensor& tensor);

// Fills `words` with the tiles of one panel.
void PackPanel(const Tensor& tensor, int panel, std::span<uint32_t> words);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_TILES_H_
