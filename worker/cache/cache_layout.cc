#include "worker/cache/cache_layout.h"

#include <algorithm>
#include <map>
#include <numeric>
#include <tuple>

#include "base/divide_up.h"

namespace psa::worker {

CacheLayout::CacheLayout(std::span<const KvCacheSpec> layers,
                         kernels::KvType type)
    : first_heads{0}, first_pages{0} {
  for (const KvCacheSpec& layer : layers) {
    first_heads.push_back(first_heads.back() + layer.kv_heads);
    first_pages.push_back(first_pages.back() + layer.state_pages);
    if (layer.kv_heads > 0)
      block_bytes = std::max(
          block_bytes, kernels::BlockLayout{type, layer.head_size}.bytes());
    block_bytes = std::max(block_bytes, layer.page_bytes);
    open_bytes +=
        int64_t{layer.kv_heads} *
        kernels::BlockLayout{kernels::KvType::kF16, layer.head_size}.bytes();
  }
  slot_bytes = kvstore::SlotBytesFor(block_bytes);
  AddBands(layers, type);
  AddPages(layers);
}

void CacheLayout::AddBands(std::span<const KvCacheSpec> layers,
                           kernels::KvType type) {
  // Every head of a kind, as if they were one band. By window, then by head
  // size, and blocks before their sketches.
  std::map<std::tuple<int, int, bool>, Band> groups;
  const bool stores_sketch = kernels::InfoOf(type).stores_sketch;
  std::vector<int> layer_of_head;
  for (int layer = 0; layer < std::ssize(layers); ++layer) {
    const KvCacheSpec& spec = layers[layer];
    for (int i = 0; i < spec.kv_heads; ++i) {
      for (const bool sketches : {false, true}) {
        if (sketches && !stores_sketch) continue;
        groups[{spec.sliding_window, spec.head_size, sketches}].heads.push_back(
            layer_of_head.size());
      }
      layer_of_head.push_back(layer);
    }
  }
  const int largest = block_bytes;
  int common = 0;
  for (auto& [kind, group] : groups) {
    const int count = std::ssize(group.heads);
    group.block.type = type;
    std::tie(group.window, group.block.head_size, group.sketches) = kind;
    // In the f16 and q8 caches that users have stored, only windows share.
    if ((group.window > 0 || stores_sketch) && group.head_bytes() < largest)
      group.heads_in_slot = slot_bytes / group.head_bytes();
    while (count % group.heads_in_slot != 0) --group.heads_in_slot;
    block_bytes =
        std::max(block_bytes, group.heads_in_slot * group.head_bytes());
    common = std::gcd(common, count / group.heads_in_slot);
  }
  int& width = stripe_layout.width = kvstore::kWidestStripe;
  while (common % width != 0) --width;

  for (const auto& [kind, group] : groups) {
    for (size_t i = 0; i < group.heads.size(); ++i) {
      if (i % (width * group.heads_in_slot) == 0) {
        if (group.sketches)
          stripe_layout.resident_bands.push_back(bands.size());
        bands.push_back(
            {group.window, group.block, group.sketches, group.heads_in_slot});
      }
      if (i % group.heads_in_slot == 0)
        stripe_layout.layers.push_back(layer_of_head[group.heads[i]]);
      bands.back().heads.push_back(group.heads[i]);
    }
  }
}

void CacheLayout::AddPages(std::span<const KvCacheSpec> layers) {
  int used = block_bytes;
  for (int layer = 0; layer < std::ssize(layers); ++layer) {
    const int bytes = layers[layer].page_bytes;
    for (int i = 0; i < layers[layer].state_pages; ++i, used += bytes) {
      if (used + bytes > block_bytes) {
        used = 0;
        ++state_slots;
        stripe_layout.layers.push_back(layer);
      }
      pages.push_back({state_slots - 1, used, bytes});
    }
  }
  // The last stripe of a checkpoint may have slots to spare.
  while (stripe_layout.layers.size() % stripe_layout.width != 0)
    stripe_layout.layers.push_back(stripe_layout.layers.back());
}

int CacheLayout::FirstNeededBlock(int band, int length) const {
  if (band >= kv_band_count())
    return std::max(0, length / kernels::kBlockTokens - 1);
  if (bands[band].window == 0) return 0;
  return std::max(0, length + 1 - bands[band].window) / kernels::kBlockTokens;
}

PoolBudget CacheLayout::Budget(int max_step_tokens, int64_t behind,
                               const kernels::Summary* summary) const {
  const int64_t stripe = stripe_layout.width * slot_bytes;

  PoolBudget budget;
  Footprint sealed;
  budget.resident.per_sequence = state_slots * slot_bytes;
  for (const auto& [window, block, sketches, heads_in_slot, heads] : bands) {
    Footprint& stripes = sketches ? budget.resident : sealed;
    if (window > 0) {
      // Blocks leave the window only when a step ends.
      stripes.per_sequence +=
          (DivideUp(int64_t{window} + max_step_tokens, kernels::kBlockTokens) +
           1) *
          stripe;
      continue;
    }
    stripes.per_token += DivideUp(stripe, kernels::kBlockTokens);
    if (sketches || (block.stores_sketch() &&
                     (summary == nullptr || summary->IsStoredBy(block))))
      continue;
    const int64_t summaries_in_slot =
        slot_bytes / kernels::MaxSummaryBytes(block);
    // The last slot of summaries may be nearly empty.
    budget.resident.per_sequence += heads_in_slot * stripe;
    budget.resident.per_token += DivideUp(
        heads_in_slot * stripe, summaries_in_slot * kernels::kBlockTokens);
  }
  if (behind > 0) {
    // Stored sketches stay in the pool, yet their copies take room behind it.
    budget.behind = behind - behind * std::ssize(stripe_layout.resident_bands) /
                                 kv_band_count();
    // A step's new blocks are all in the pool. Any sequence may seal one.
    budget.resident.per_sequence += kv_band_count() * stripe;
    budget.step =
        max_step_tokens / kernels::kBlockTokens * stripe * kv_band_count();
  }
  budget.whole = {budget.resident.per_sequence + sealed.per_sequence,
                  budget.resident.per_token + sealed.per_token};
  return budget;
}

}  // namespace psa::worker
