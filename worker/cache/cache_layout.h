#ifndef PSA_WORKER_CACHE_CACHE_LAYOUT_H_
#define PSA_WORKER_CACHE_CACHE_LAYOUT_H_

#include <cstdint>
#include <vector>

#include "kernels/kv_block.h"
#include "model/config.h"
#include "worker/cache/block_pool.h"
#include "worker/cache/pool_budget.h"

namespace psa::worker {

// An open block's keys take one slot, and its values another.
inline constexpr int kOpenBlockSlots = 2;

// How a model's KV cache is cut into stripes. The heads of one band share a
// stripe, and so must share a window: they let go of their blocks together.
// docs/cache.md specifies this, for it is part of the disk cache's format.
struct CacheLayout {
  CacheLayout() = default;
  CacheLayout(const model::ModelConfig& config,
              const kernels::BlockLayout& block);

  int bands() const { return std::ssize(windows); }
  // The first block that a token at `position` sees, in a band.
  int FirstVisibleBlock(int band, int position) const;

  // Bounds what any sequence takes, whatever its attention settings. With
  // `tiered`, it may take some of that from behind the pool.
  PoolBudget Budget(int max_step_tokens, bool tiered) const;

  kernels::BlockLayout block;
  int64_t slot_bytes = 0;
  Banding banding;
  // Of each band; 0 for full attention.
  std::vector<int> windows;
  // Of each head of each band: layer * kv_heads + its place in the layer.
  std::vector<int> heads;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_CACHE_LAYOUT_H_
