#ifndef PSA_WORKER_ATTENTION_PAGED_ATTENTION_H_
#define PSA_WORKER_ATTENTION_PAGED_ATTENTION_H_

#include <span>
#include <vector>

#include "kernels/backend.h"
#include "worker/attention/decode_pipeline.h"
#include "worker/attention/prefill_pipeline.h"
#include "worker/batch.h"
#include "worker/cache/block_loader.h"

namespace psa::worker {

// A layer's attention over the KV caches of a batch.
class CachedAttention {
 public:
  struct Activations {
    kernels::Rows queries, keys, values, outputs;
    // As large as `outputs`.
    kernels::Rows scratch;
  };

  CachedAttention(kernels::Backend& backend, BlockPool& pool, bool pipelined,
                  const kernels::AttentionShape& shape, int kv_heads)
      : backend_(backend),
        pool_(pool),
        layout_(shape.layout),
        kv_heads_(kv_heads),
        feed_(pool, pipelined),
        scan_(backend, feed_, shape, kv_heads),
        decode_(backend.decode_attention(), feed_, shape, kv_heads) {}

  // Adds the keys and values to the caches, which must have grown for them.
  void Store(int layer, const Batch& batch, const Activations& rows);

  // Follows Store. If the pool fails, so does this.
  absl::Status Attend(int layer, const Batch& batch, const Activations& rows);

 private:
  kernels::Backend& backend_;
  BlockPool& pool_;
  kernels::BlockLayout layout_;
  int kv_heads_;
  BlockFeed feed_;
  ScanPipeline scan_;
  DecodePipeline decode_;

  // Kept from step to step, for their memory.
  std::vector<kernels::KvAppend> appends_;
  std::vector<std::byte*> sealed_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_PAGED_ATTENTION_H_
