#ifndef PSA_WORKER_ATTENTION_PREFILL_PIPELINE_H_
#define PSA_WORKER_ATTENTION_PREFILL_PIPELINE_H_

#include <span>
#include <vector>

#include "kernels/backend.h"
#include "worker/batch.h"
#include "worker/cache/block_loader.h"

namespace psa::worker {

// Does the work of one layer that goes through a head's blocks from first to
// last: prefill attention, and making the summaries that are missing. Both
// share one pass, so a block is loaded once, and the pool need not hold them
// all.
class ScanPipeline {
 public:
  ScanPipeline(kernels::Backend& backend, BlockFeed& feed,
               const kernels::AttentionShape& shape, int kv_heads)
      : backend_(backend), feed_(feed), shape_(shape), kv_heads_(kv_heads) {}

  // The new tokens must be in the caches already. `scratch` is as large as
  // `outputs`.
  void Run(int layer, const Batch& batch, const kernels::Rows& queries,
           const kernels::Rows& outputs, const kernels::Rows& scratch);

 private:
  struct Scan {
    HeadCache* head;
    // The next of its blocks.
    int next;
    // Without tokens for a head that only makes summaries.
    kernels::PrefillHead prefill;
  };

  // Queues the work on the scan's next blocks.
  void Take(Scan& scan, std::span<const std::byte* const> blocks);
  void Flush();

  kernels::Backend& backend_;
  BlockFeed& feed_;
  kernels::AttentionShape shape_;
  int kv_heads_;

  // Kept from step to step, for their memory.
  std::vector<Scan> scans_;
  std::vector<BlockFeed::Demand> demands_;
  // 0, 1, 2 and so on.
  std::vector<int32_t> counting_;
  std::vector<kernels::SummaryBuild> builds_;
  std::vector<kernels::PrefillHead> prefills_;
  std::vector<kernels::BlockView> views_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_PREFILL_PIPELINE_H_
