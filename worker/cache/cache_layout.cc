#include "worker/cache/cache_layout.h"

#include <algorithm>
#include <map>
#include <numeric>
#include <utility>

#include "base/divide_up.h"
#include "kernels/summary.h"

namespace psa::worker {

CacheLayout::CacheLayout(std::span<const KvCacheSpec> layers,
                         kernels::KvType type)
    : first_heads{0} {
  struct Head {
    int number, layer;
  };
  // By window, then by head size.
  std::map<std::pair<int, int>, std::vector<Head>> groups;
  for (int layer = 0; layer < std::ssize(layers); ++layer) {
    const auto [kv_heads, head_size, window] = layers[layer];
    for (int i = 0; i < kv_heads; ++i)
      groups[{window, head_size}].push_back({first_heads.back() + i, layer});
    first_heads.push_back(first_heads.back() + kv_heads);
  }
  size_t common = 0;
  for (const auto& [kind, members] : groups)
    common = std::gcd(common, members.size());
  int& width = stripe_layout.width = kvstore::kWidestStripe;
  while (common % width != 0) --width;

  for (const auto& [kind, members] : groups) {
    const Band band = {kind.first, {type, kind.second}};
    bands.insert(bands.end(), members.size() / width, band);
    block_bytes = std::max(block_bytes, band.block.bytes());
    for (const Head& head : members) {
      heads.push_back(head.number);
      stripe_layout.layers.push_back(head.layer);
    }
  }
  slot_bytes = kvstore::SlotBytesFor(block_bytes);
}

int CacheLayout::FirstVisibleBlock(int band, int position) const {
  if (bands[band].window == 0) return 0;
  return std::max(0, position + 1 - bands[band].window) / kernels::kBlockTokens;
}

PoolBudget CacheLayout::Budget(int max_step_tokens, bool tiered) const {
  const int64_t stripe = stripe_layout.width * slot_bytes;

  PoolBudget budget;
  Footprint sealed;
  for (const auto& [window, block] : bands) {
    budget.resident.per_sequence += kOpenBlockSlots * stripe;
    if (window > 0) {
      // Blocks leave the window only when a step ends.
      sealed.per_sequence +=
          (DivideUp(int64_t{window} + max_step_tokens, kernels::kBlockTokens) +
           1) *
          stripe;
    } else {
      const int64_t summaries_in_slot =
          slot_bytes / kernels::MaxSummaryBytes(block.head_size);
      // The last slot of summaries may be nearly empty.
      budget.resident.per_sequence += stripe;
      budget.resident.per_token +=
          DivideUp(stripe, summaries_in_slot * kernels::kBlockTokens);
      sealed.per_token += DivideUp(stripe, kernels::kBlockTokens);
    }
  }
  if (tiered) {
    // A step's new blocks are all in the pool. Any sequence may seal one.
    budget.resident.per_sequence += band_count() * stripe;
    budget.step =
        max_step_tokens / kernels::kBlockTokens * stripe * band_count();
  }
  budget.whole = {budget.resident.per_sequence + sealed.per_sequence,
                  budget.resident.per_token + sealed.per_token};
  return budget;
}

}  // namespace psa::worker
