// The small operations between two products. A run of them is one kernel: each
// buffer is cut into as many equal slices as there are thread blocks, and a
// block takes its slice through them all. See Fuser.

#ifndef PSA_KERNELS_CUDA_DEVICE_ROW_OPS_H_
#define PSA_KERNELS_CUDA_DEVICE_ROW_OPS_H_

#include <cuda_runtime_api.h>

namespace psa::kernels::cuda {

struct RowOp {
  enum class Kind {
    // Each changes `output` in place, with `other` as in Backend's call.
    kAdd,
    kScale,
    kSiluGate,
    kGeluGate,
    kSigmoidGate,
    kClampedGate,
    kRope,
    kInterleavedRope,
    kHadamard,
    // These read `input`.
    kNorm,
    kRound,
    kSplitHalves,
    kSplitBfloats,
  };
  bool operator==(const RowOp&) const = default;

  Kind kind;
  // The floats in all, and in a row.
  int size;
  int width;
  // For a sum, the floats of `other`, which repeats. For RoPE, those of a head,
  // and how many of them turn.
  int period;
  int rotated;
  // An epsilon or a factor, and a limit.
  float constant;
  float limit;
  const float* input;
  const float* other;
  // Floats, or the input of a product.
  void* output;
};

// A warp normalises a row of up to this many floats, and a block a longer one.
inline constexpr int kMostWarpNormWidth = 512;

struct RowProgram {
  static constexpr int kMostOps = 10;
  bool operator==(const RowProgram&) const = default;

  RowOp ops[kMostOps];
  int count;
  int slices;
};
cudaError_t Launch(const RowProgram& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_ROW_OPS_H_
