#ifndef PSA_KERNELS_CUDA_DEVICE_PREFILL_H_
#define PSA_KERNELS_CUDA_DEVICE_PREFILL_H_

#include <cuda_runtime_api.h>

#include "kernels/kv_block.h"

namespace psa::kernels::cuda {

// A PrefillHead, as the device reads it.
struct PrefillJob {
  const float* queries;
  float* outputs;
  float* carry;
  int stride;
  int tokens;
  int length;
  int window;
  // The sequence's blocks [first_block, end_block) begin at this view.
  int first_view;
  int first_block;
  int end_block;
  bool resumes;
  bool ends;
};

struct PrefillArgs {
  const PrefillJob* jobs;
  const BlockView* views;
  int count;
  // In any one job.
  int most_tokens;
  int head_size;
  int group;
  float scale;
};
cudaError_t Launch(const PrefillArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_PREFILL_H_
