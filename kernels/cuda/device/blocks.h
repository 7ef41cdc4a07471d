// The kernels that write KV blocks and their summaries. They give the same
// bytes as kv_block.cc and summaries/ do.

#ifndef PSA_KERNELS_CUDA_DEVICE_BLOCKS_H_
#define PSA_KERNELS_CUDA_DEVICE_BLOCKS_H_

#include <cuda_runtime_api.h>

#include <cstddef>

#include "kernels/cuda/device/row_ops.h"
#include "kernels/kv/kv_block.h"

namespace psa::kernels::cuda {

enum class SummaryKind {
  kCuboidMean,
  kMean,
  kMinMax,
  kRepresentative,
  kSketch
};

// The new tokens that fall in one block, as its rows [first_row, end_row).
struct NewRows {
  const float* keys;
  const float* values;
  int stride;
  int first_row;
  int end_row;
  OpenBlock open;
  // Where the block goes if this fills it, after the open block's rows. Else
  // null, and the tokens go to the open block.
  SealedBlock sealed;
  // If not null, the sealed block's summary is made too.
  Half* summary;
  SummaryKind kind;
};

// One launch must not both read an open block and write it.
struct WriteRowsArgs {
  bool operator==(const WriteRowsArgs&) const = default;
  // Runs first, with a slice for each of `blocks`.
  RowProgram before;
  const NewRows* blocks;
  int count;
  BlockLayout layout;
};
cudaError_t Launch(const WriteRowsArgs& args, cudaStream_t stream);

struct NewSummary {
  BlockView block;
  Half* summary;
  SummaryKind kind;
};

struct SummarizeArgs {
  bool operator==(const SummarizeArgs&) const = default;
  const NewSummary* summaries;
  int count;
  BlockLayout layout;
};
cudaError_t Launch(const SummarizeArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_BLOCKS_H_
