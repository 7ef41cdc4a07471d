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
  const float* SinksOf(int row, int kv_head) const {
    if (sinks == nullptr) return nullptr;
    return sinks + row * sink_stride + kv_head * shape.group;
  }
  kernels::RelativeBias BiasOf(int row, int kv_head) const {
    return bias.From(row, kv_head * shape.group);
  }

  int layer = 0;
  // Whose block tables it reads: its own, or an earlier layer's.
  int kv_layer = 0;
  kernels::AttentionShape shape;
  kernels::Rows queries, keys, values, outputs;
  // As large as `outputs`.
  kernels::Rows scratch;
  // As in kernels::PrefillHead, for all the query heads.
  const float* sinks = nullptr;
  int sink_stride = 0;
  kernels::RelativeBias bias;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ATTENTION_LAYER_ATTENTION_H_
