#ifndef PSA_WORKER_CACHED_ATTENTION_H_
#define PSA_WORKER_CACHED_ATTENTION_H_

#include <span>
#include <vector>

#include "kernels/backend.h"
#include "worker/batch.h"
#include "worker/decode_pipeline.h"

namespace psa {

// A layer's attention over the KV caches of a batch.
class CachedAttention {
 public:
  struct Activations {
    Rows queries, keys, values, outputs;
    // As large as `outputs`.
    Rows scratch;
  };

  CachedAttention(Backend& backend, const AttentionShape& shape, int kv_heads)
      : backend_(backend),
        shape_(shape),
        kv_heads_(kv_heads),
        decode_(backend.decode_attention(), shape, kv_heads) {}

  // Adds the keys and values to the caches. The pool must have the caches'
  // SlotsToGrow reserved.
  void Store(int layer, const Batch& batch, const Activations& rows);

  // Follows Store.
  void Attend(int layer, const Batch& batch, const Activations& rows);

 private:
  std::span<HeadCache> HeadsOf(const BatchEntry& entry, int layer) const {
    return entry.cache->heads().subspan(layer * kv_heads_, kv_heads_);
  }
  void Append(int layer, const Batch& batch, const Activations& rows);
  void Summarize(int layer, const Batch& batch);
  void Prefill(int layer, const Batch& batch, const Activations& rows);

  Backend& backend_;
  AttentionShape shape_;
  int kv_heads_;
  DecodePipeline decode_;

  // Kept from step to step, for their memory.
  std::vector<KvAppend> appends_;
  std::vector<std::byte*> sealed_;
  std::vector<SummaryBuild> builds_;
  std::vector<PrefillHead> prefills_;
  std::vector<BlockView> views_;
};

}  // namespace psa

#endif  // PSA_WORKER_CACHED_ATTENTION_H_
