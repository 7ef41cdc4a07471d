#ifndef PSA_WORKER_ATTENTION_DECODE_RUNNER_H_
#define PSA_WORKER_ATTENTION_DECODE_RUNNER_H_

#include <deque>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/status.h"
#include "kernels/backend.h"
#include "worker/batch.h"
#include "worker/cache/block_loader.h"

namespace psa::worker {

// The heads of one layer that attend together: one for each KV head and row.
struct DecodePass {
  // Where a head comes from.
  struct Source {
    const BatchEntry* entry;
    const BlockTable* table;
    int row;
    // The sealed blocks that the row sees, and the index of the first of them
    // in the sequence.
    std::span<const kvstore::BlockId> blocks;
    int first_block;
    // The first token of that block that is inside the window.
    int first_token;

    // Of `blocks[index]`, which is in the slot at `slot`.
    kernels::BlockView View(int index, const std::byte* slot) const {
      kernels::BlockView view =
          table->View(first_block - table->first_block + index, slot);
      if (index == 0) view.first_row = first_token;
      return view;
    }
    // The sequence's length up to and with the row.
    int length() const { return entry->sequence->length() + row + 1; }
  };

  kernels::AttentionShape shape;
  std::vector<kernels::DecodeHead> heads;
  std::vector<Source> sources;
  // Those of each head, if the layer has a bias. It never shrinks.
  std::deque<kernels::RowBiases> biases;
  // Whether the pass reads everything, only to measure the true mass.
  bool audits = false;
  // The runner's own number for the pass.
  int call = 0;
};

// Gets a back end the blocks that its decode attention reads.
class DecodeRunner {
 public:
  virtual ~DecodeRunner() = default;

  // The batch's sequences have appended their tokens, and no layer has run.
  virtual absl::Status BeginStep(const Batch& /*batch*/) {
    return absl::OkStatus();
  }
  virtual absl::Status Run(DecodePass& pass) = 0;
  // Whether Run returns before the device is done. Progress then waits, and is
  // best asked at the step's end. Otherwise it must be asked before the next
  // Run.
  virtual bool runs_ahead() const = 0;
  virtual std::span<const kernels::HeadProgress> Progress(
      const DecodePass& pass) = 0;
  // Adds what one head of the pass has read to `reads`.
  virtual void CountReads(const DecodePass& pass, size_t head,
                          const kernels::HeadProgress& end, LayerReads& reads) {
    reads.bytes_read += BytesRead(pass.shape.layout, pass.heads[head], end);
    reads.bytes_skipped += BytesSkipped(pass.shape.layout, end);
    reads.blocks_read += end.blocks_read;
  }
  virtual void EndStep() {}
};

// The references must outlive the runners that these functions return.

// Hands over the blocks' addresses, round by round.
std::unique_ptr<DecodeRunner> NewHostDecodeRunner(
    kernels::DecodeAttention& attention, BlockLoader& loader);
// Keeps the block tables on the device, and steps in only to load.
std::unique_ptr<DecodeRunner> NewGpuDecodeRunner(kernels::Backend& backend,
                                                 kernels::PagedDecode& decode,
                                                 BlockPool& pool,
                                                 BlockLoader& loader);

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_DECODE_RUNNER_H_
