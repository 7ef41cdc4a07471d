#ifndef PSA_WORKER_CACHE_CACHE_LAYOUT_H_
#define PSA_WORKER_CACHE_CACHE_LAYOUT_H_

#include <cstdint>
#include <span>
#include <vector>

#include "kernels/kv/kv_block.h"
#include "kernels/kv/summary.h"
#include "worker/cache/block_pool.h"
#include "worker/cache/pool_budget.h"

namespace psa::worker {

// What one layer keeps for a sequence: KV for each token if it has heads, and a
// state of one size if it has pages.
struct KvCacheSpec {
  int kv_heads = 0;
  int head_size = 0;
  // 0 for full attention.
  int sliding_window = 0;
  int state_pages = 0;
  int page_bytes = 0;
};

// How a model's KV cache is cut into stripes. docs/cache.md specifies this, for
// it is part of the disk cache's format.
struct CacheLayout {
  // The heads that share a stripe. They free their blocks together, and so have
  // one window.
  struct Band {
    // What one head has in a stripe.
    int head_bytes() const {
      return sketches ? block.sketch_bytes() : block.bytes();
    }

    int window = 0;
    kernels::BlockLayout block;
    // Whether the stripes have the heads' stored sketches, and not their
    // blocks. Such a band stays in the pool while a sequence holds it.
    bool sketches = false;
    // Small blocks share a slot, where other layers' are large.
    int heads_in_slot = 1;
    // Their numbers. Heads are numbered layer by layer.
    std::vector<int> heads;
  };
  // Where a page of recurrent state lies among a sequence's slots for that.
  struct Page {
    int slot = 0;
    int offset = 0;
    int bytes = 0;
  };

  CacheLayout() = default;
  CacheLayout(std::span<const KvCacheSpec> layers, kernels::KvType type);

  int head_count() const { return first_heads.back(); }
  int kv_band_count() const { return std::ssize(bands); }
  // After the bands of heads come those that hold a checkpoint of the state.
  int band_count() const {
    return std::ssize(stripe_layout.layers) / stripe_layout.width;
  }
  bool IsFullAttention(int band) const {
    return band < kv_band_count() && bands[band].window == 0;
  }
  // The first of a band's stripes that a sequence of `length` tokens needs to
  // go on. A checkpoint counts as a stripe of the block at whose end it was
  // made.
  int FirstNeededBlock(int band, int length) const;
  // Bounds what a sequence takes of the pool, and of the `behind` bytes of the
  // tiers. `summary` is the server's default. If the KV type stores sketches, a
  // request that builds another summary all the same takes up to a twelfth
  // more.
  PoolBudget Budget(int max_step_tokens, int64_t behind,
                    const kernels::Summary* summary) const;

  // The most that any slot holds. All slots have one size.
  int block_bytes = 0;
  int64_t slot_bytes = 0;
  // Of all of a sequence's open blocks, which lie outside the pool.
  int64_t open_bytes = 0;
  StripeLayout stripe_layout;
  std::vector<Band> bands;
  std::vector<Page> pages;
  int state_slots = 0;
  // Each layer's first head and first page, and then their counts.
  std::vector<int> first_heads, first_pages;

 private:
  void AddBands(std::span<const KvCacheSpec> layers, kernels::KvType type);
  void AddPages(std::span<const KvCacheSpec> layers);
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_CACHE_LAYOUT_H_
