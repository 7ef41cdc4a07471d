#ifndef PSA_WORKER_ATTENTION_LAYER_ATTENTION_H_
#define PSA_WORKER_ATTENTION_LAYER_ATTENTION_H_

#include "kernels/backend.h"

namespace psa::worker {

// One layer's attention in one forward pass. All have a row for each token.
struct LayerAttention {
  // Where a KV head's queries begin in a row, and its outputs.
  int QueryOffset(int kv_head) const {
    return kv_head * shape.group * shape.layout.head_size;
  }

  // Returns null if the layer has no attention sinks.
  const float* SinksOf(int kv_head) const {
    return sinks == nullptr ? nullptr : sinks + kv_head * shape.group;
  }

  int layer = 0;
  // Whose block tables it reads: its own, or an earlier layer's.
  int kv_layer = 0;
  kernels::AttentionShape shape;
  kernels::Rows queries, keys, values, outputs;
  // As large as `outputs`.
  kernels::Rows scratch;
  const float* sinks = nullptr;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_LAYER_ATTENTION_H_
