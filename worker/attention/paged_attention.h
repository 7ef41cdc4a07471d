#ifndef PSA_WORKER_ATTENTION_PAGED_ATTENTION_H_
#define PSA_WORKER_ATTENTION_PAGED_ATTENTION_H_

#include <vector>

#include "kernels/backend.h"
#include "worker/attention/decode_pipeline.h"
#include "worker/attention/prefill_pipeline.h"
#include "worker/batch.h"
#include "worker/cache/block_loader.h"

namespace psa::worker {

// Attention over the block tables of a batch, for any layer.
class PagedAttention {
 public:
  // The references must outlive this object.
  PagedAttention(kernels::Backend& backend, BlockPool& pool,
                 BlockLoader& loader, kernels::KvType kv_type,
                 std::unique_ptr<DecodeRunner> runner)
      : backend_(backend),
        pool_(pool),
        kv_type_(kv_type),
        prefill_(backend, pool, loader),
        decode_(std::move(runner)) {}

  kernels::KvType kv_type() const { return kv_type_; }

  // These enclose a forward pass. The sequences must have appended its tokens.
  absl::Status BeginStep(const Batch& batch) {
    return decode_.BeginStep(batch);
  }
  absl::Status EndStep() {
    decode_.EndStep();
    return prefill_.EndStep();
  }

  // Adds the keys and values to the caches. It may change the values.
  void Store(const LayerAttention& layer, const Batch& batch);
  // Follows Store. If the pool fails, so does this.
  absl::Status Attend(const LayerAttention& layer, const Batch& batch);

 private:
  // Queues the storing of the entry's rows [begin, end).
  void AddAppends(const LayerAttention& layer, const BatchEntry& entry,
                  int begin, int end);

  kernels::Backend& backend_;
  BlockPool& pool_;
  kernels::KvType kv_type_;
  PrefillPipeline prefill_;
  DecodePipeline decode_;

  // Kept from step to step, for their memory.
  std::vector<kernels::KvAppend> appends_;
  std::vector<kernels::SealedBlock> sealed_;
  std::vector<int> ranked_rows_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_PAGED_ATTENTION_H_
