#ifndef PSA_KERNELS_CUDA_FUSER_H_
#define PSA_KERNELS_CUDA_FUSER_H_

#include <cstdint>
#include <span>
#include <vector>

#include "kernels/cuda/device/blocks.h"
#include "kernels/cuda/device/row_ops.h"
#include "kernels/cuda/stream.h"

namespace psa::kernels::cuda {

// Holds back small operations, to run as many as it can in one kernel: a run of
// RowOps, then a decode's new keys and values, then the summaries of the blocks
// that those fill. Any other use of the stream ends a run.
class Fuser {
 public:
  explicit Fuser(Stream& stream);
  ~Fuser();

  void Add(const RowOp& op);
  // Queues the writing of KV rows; see WriteRowsArgs.
  void Add(const BlockLayout& layout, std::span<const NewRows> blocks);
  // Returns false, and does nothing, unless the block is about to be sealed.
  bool TryToAdd(const NewSummary& summary);

 private:
  // Floats that an operation touches. Unless they are `sliced`, every thread
  // block reads all of them.
  struct Buffer {
    const float* start;
    int64_t size;
    bool sliced;
    bool written;
  };

  // Whether no thread block would touch what another writes.
  bool Allows(const Buffer& buffer) const;
  bool CanPrecede(const BlockLayout& layout,
                  std::span<const NewRows> blocks) const;
  void Settle();

  Stream& stream_;
  // Its `slices` are the most that it can have.
  RowProgram program_ = {};
  std::vector<Buffer> buffers_;
  BlockLayout layout_;
  std::vector<NewRows> blocks_;
};

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_FUSER_H_
