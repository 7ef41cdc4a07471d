// The kernels of prefill attention. A "row" is one query head of one token.

#ifndef PSA_KERNELS_CUDA_DEVICE_ATTENTION_PREFILL_H_
#define PSA_KERNELS_CUDA_DEVICE_ATTENTION_PREFILL_H_

#include <cuda_runtime_api.h>

#include <cstddef>
#include <cstdint>

#include "kernels/cuda/device/attention/shape.h"
#include "kernels/kv/kv_block.h"

namespace psa::kernels::cuda {

// Beside a row's sums: the masses of a quad's lanes, and the best score.
inline constexpr int kStateExtras = 8;

// The rows that a thread block takes.
constexpr int PrefillRows(int head_size) { return head_size > 256 ? 32 : 64; }

// A piece of a PrefillHead, as the device reads it.
struct PrefillJob {
  const float* queries;
  float* outputs;
  const float* sinks;
  // The unfinished sums, as [split][row][head_size + kStateExtras]. Split i
  // takes the blocks whose index leaves i when divided by `splits`.
  float* state;
  // Null, or a BlockMask's entries.
  const uint8_t* mask;
  int mask_blocks;
  int splits;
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
  bool operator==(const PrefillArgs&) const = default;
  const PrefillJob* jobs;
  // The blocks, which all hold 16-bit floats.
  const BlockView* views;
  int count;
  // The most tokens in any one job.
  int most_tokens;
  int most_splits;
  Shape shape;
};
cudaError_t Launch(const PrefillArgs& args, cudaStream_t stream);

// Merges the splits of the jobs that end, into their outputs.
struct MergeSplitsArgs : PrefillArgs {};
cudaError_t Launch(const MergeSplitsArgs& args, cudaStream_t stream);

// Turns quantised blocks into f16 ones, which lie one after another.
struct WidenBlocksArgs {
  bool operator==(const WidenBlocksArgs&) const = default;
  const BlockView* blocks;
  Half* halves;
  int count;
  int head_size;
};
cudaError_t Launch(const WidenBlocksArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_ATTENTION_PREFILL_H_
