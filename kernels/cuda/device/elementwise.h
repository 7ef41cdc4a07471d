// The kernels behind Backend's calls of the same names, and BlockMover's.

#ifndef PSA_KERNELS_CUDA_DEVICE_ELEMENTWISE_H_
#define PSA_KERNELS_CUDA_DEVICE_ELEMENTWISE_H_

#include <cuda_runtime_api.h>

#include <cstddef>
#include <cstdint>

namespace psa::kernels::cuda {

struct RmsNormArgs {
  const float* input;
  const float* weight;
  float* output;
  int rows;
  int width;
  float epsilon;
};
cudaError_t Launch(const RmsNormArgs& args, cudaStream_t stream);

struct AddArgs {
  const float* addend;
  float* sum;
  int rows;
  int width;
  // 0 to add one row to all.
  int addend_stride;
};
cudaError_t Launch(const AddArgs& args, cudaStream_t stream);

struct GateArgs {
  float* gate;
  const float* up;
  int rows;
  int width;
  bool gelu;
};
cudaError_t Launch(const GateArgs& args, cudaStream_t stream);

struct RopeArgs {
  float* heads;
  const float* cos_sin;
  int rows;
  int width;
  int head_size;
  bool interleaved;
};
cudaError_t Launch(const RopeArgs& args, cudaStream_t stream);

// Either side may be pinned host memory, by its address on the device.
struct Move {
  const std::byte* from;
  std::byte* to;
};
struct MoveArgs {
  const Move* moves;
  int count;
  int bytes;
};
cudaError_t Launch(const MoveArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_ELEMENTWISE_H_
