#include "worker/cache/cache_layout.h"

#include <algorithm>
#include <map>
#include <numeric>

#include "base/divide_up.h"
#include "kernels/summary.h"

namespace psa::worker {

CacheLayout::CacheLayout(const model::ModelConfig& config,
                         const kernels::BlockLayout& block)
    : block(block), slot_bytes(kvstore::SlotBytesFor(block.bytes())) {
  std::map<int, std::vector<int>> heads_by_window;
  int head = 0;
  for (const model::LayerConfig& layer : config.layers) {
    for (int i = 0; i < config.kv_heads; ++i)
      heads_by_window[layer.sliding_window].push_back(head++);
  }
  int common = 0;
  for (const auto& [window, members] : heads_by_window)
    common = std::gcd(common, static_cast<int>(members.size()));
  banding.width = kvstore::kWidestStripe;
  while (common % banding.width != 0) --banding.width;

  for (const auto& [window, members] : heads_by_window) {
    windows.insert(windows.end(), members.size() / banding.width, window);
    for (const int member : members) {
      heads.push_back(member);
      banding.layers.push_back(member / config.kv_heads);
    }
  }
}

int CacheLayout::FirstVisibleBlock(int band, int position) const {
  if (windows[band] == 0) return 0;
  return std::max(0, position + 1 - windows[band]) / kernels::kBlockTokens;
}

PoolBudget CacheLayout::Budget(int max_step_tokens, bool tiered) const {
  const int64_t stripe = banding.width * slot_bytes;
  const int64_t summaries_in_slot =
      slot_bytes / kernels::MaxSummaryBytes(block.head_size);
  PoolBudget budget;
  Footprint sealed;
  for (const int window : windows) {
    budget.resident.per_sequence += kOpenBlockSlots * stripe;
    if (window > 0) {
      // Blocks leave the window only when a step ends.
      sealed.per_sequence +=
          (DivideUp(int64_t{window} + max_step_tokens, kernels::kBlockTokens) +
           1) *
          stripe;
    } else {
      // The last slot of summaries may be nearly empty.
      budget.resident.per_sequence += stripe;
      budget.resident.per_token +=
          DivideUp(stripe, summaries_in_slot * kernels::kBlockTokens);
      sealed.per_token += DivideUp(stripe, kernels::kBlockTokens);
    }
  }
  if (tiered) {
    // A step's new blocks are all in the pool. Any sequence may seal one.
    budget.resident.per_sequence += bands() * stripe;
    budget.step = max_step_tokens / kernels::kBlockTokens * stripe * bands();
  }
  budget.whole = {budget.resident.per_sequence + sealed.per_sequence,
                  budget.resident.per_token + sealed.per_token};
  return budget;
}

}  // namespace psa::worker
