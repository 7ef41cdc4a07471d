#ifndef PSA_WORKER_CACHE_CACHE_LAYOUT_H_
#define PSA_WORKER_CACHE_CACHE_LAYOUT_H_

#include <cstdint>
#include <span>
#include <vector>

#include "kernels/kv_block.h"
#include "worker/cache/block_pool.h"
#include "worker/cache/pool_budget.h"

namespace psa::worker {

// An open block's keys take one slot, and its values another.
inline constexpr int kOpenBlockSlots = 2;

// The KV that one layer keeps for each token; none if it has no heads.
struct KvCacheSpec {
  int kv_heads = 0;
  int head_size = 0;
  // 0 for full attention.
  int sliding_window = 0;
};

// How a model's KV cache is cut into stripes. docs/cache.md specifies this, for
// it is part of the disk cache's format.
struct CacheLayout {
  // The heads that share a stripe. They free their blocks together, and so have
  // one window.
  struct Band {
    int window = 0;
    kernels::BlockLayout block;
  };

  CacheLayout() = default;
  CacheLayout(std::span<const KvCacheSpec> layers, kernels::KvType type);

  int band_count() const { return std::ssize(bands); }
  // The first block that a token at `position` sees, in a band.
  int FirstVisibleBlock(int band, int position) const;
  // Bounds what any sequence takes, whatever its attention settings. With
  // `tiered`, it may take some of that from behind the pool.
  PoolBudget Budget(int max_step_tokens, bool tiered) const;

  // Of the largest block. All slots have one size.
  int block_bytes = 0;
  int64_t slot_bytes = 0;
  StripeLayout stripe_layout;
  std::vector<Band> bands;
  // Heads are numbered layer by layer. These are each layer's first, and then
  // their count.
  std::vector<int> first_heads;
  // The heads' numbers, band by band.
  std::vector<int> heads;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_CACHE_LAYOUT_H_
