// The kernels that pick the largest logits. Of equal ones the first leads.

#ifndef PSA_KERNELS_CUDA_DEVICE_SELECTION_H_
#define PSA_KERNELS_CUDA_DEVICE_SELECTION_H_

#include <cuda_runtime_api.h>

#include <cstddef>
#include <cstdint>

namespace psa::kernels::cuda {

// Chooses each token's experts and their weights; see ExpertLayer.
struct RouteArgs {
  bool operator==(const RouteArgs&) const = default;
  const float* logits;
  const float* biases;
  const float* scales;
  int32_t* chosen;
  float* weights;
  int tokens;
  int experts;
  int used;
  bool normalize;
};
cudaError_t Launch(const RouteArgs& args, cudaStream_t stream);

// `index` is -1 where nothing was left to pick.
struct Pick {
  float value;
  int32_t index;
};

// Picks `count` from each run of a row.
struct LargestArgs {
  static constexpr int kRun = 1024;
  bool operator==(const LargestArgs&) const = default;
  const float* values;
  // [row][run][count].
  Pick* picks;
  int rows;
  int width;
  int count;
};
cudaError_t Launch(const LargestArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_SELECTION_H_
