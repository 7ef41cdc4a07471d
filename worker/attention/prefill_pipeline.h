#ifndef PSA_WORKER_ATTENTION_PREFILL_PIPELINE_H_
#define PSA_WORKER_ATTENTION_PREFILL_PIPELINE_H_

#include <span>
#include <vector>

#include "kernels/backend.h"
#include "worker/attention/layer_attention.h"
#include "worker/batch.h"
#include "worker/cache/block_loader.h"

namespace psa::worker {

// Does the work of one layer that goes through a head's blocks from first to
// last: prefill attention, and making the summaries that are missing. Both
// share one pass, so a block is loaded once, and the pool need not hold them
// all.
class PrefillPipeline {
 public:
  PrefillPipeline(kernels::Backend& backend, BlockLoader& loader)
      : backend_(backend), loader_(loader) {}

  // The new tokens must be in the caches already.
  void Attend(const LayerAttention& layer, const Batch& batch);

 private:
  struct Scan {
    BlockTable* head;
    // The next of its blocks.
    int next;
    // Without tokens for a head that only makes summaries.
    kernels::PrefillHead prefill;
  };

  // Queues the work on the scan's next blocks.
  void Take(Scan& scan, std::span<const std::byte* const> blocks);
  void Flush();

  kernels::Backend& backend_;
  BlockLoader& loader_;
  // Of the layer at hand.
  kernels::AttentionShape shape_;

  // Kept from step to step, for their memory.
  std::vector<Scan> scans_;
  std::vector<BlockLoader::Demand> demands_;
  // 0, 1, 2 and so on.
  std::vector<int32_t> counting_;
  std::vector<kernels::SummaryBuild> builds_;
  std::vector<kernels::PrefillHead> prefills_;
  std::vector<kernels::BlockView> views_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_PREFILL_PIPELINE_H_
