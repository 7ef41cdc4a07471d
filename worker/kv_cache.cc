#include "worker/kv_cache.h"

#include <algorithm>

#include "base/divide_up.h"

namespace psa {
namespace {

bool RanksBlocks(const AttentionSettings& attention) {
  return attention.mode == AttentionMode::kTopK ||
         (attention.mode == AttentionMode::kProgressive &&
          attention.threshold < 1);
}

}  // namespace

HeadCache::HeadCache(SlotPool& pool, const BlockLayout& layout,
                     const Summary* summary, int window)
    : pool_(&pool),
      layout_(layout),
      summary_(summary),
      window_(window),
      open_keys_(pool.Take()),
      open_values_(pool.Take()) {}

void HeadCache::ShareBlocksOf(const HeadCache& parent) {
  blocks_ = parent.blocks_;
  dropped_blocks_ = parent.dropped_blocks_;
}

int64_t HeadCache::SlotsToGrow(int count) const {
  if (summary_ == nullptr) return count;
  return count + DivideUp(std::ssize(blocks_) + count, SummariesPerSlot()) -
         std::ssize(summary_slots_);
}

std::byte* HeadCache::AddBlock() {
  return blocks_.emplace_back(pool_->Take()).data();
}

std::byte* HeadCache::AddSummary() {
  const int place = summaries_.size() % SummariesPerSlot();
  if (place == 0) summary_slots_.push_back(pool_->Take());
  std::byte* summary =
      summary_slots_.back().data() + place * summary_->bytes(layout_.head_size);
  summaries_.push_back(summary);
  return summary;
}

void HeadCache::DropOutsideWindow(int length) {
  if (window_ == 0) return;
  const int first_needed = std::max(0, length + 1 - window_) / kBlockTokens;
  blocks_.erase(blocks_.begin(),
                blocks_.begin() + (first_needed - dropped_blocks_));
  dropped_blocks_ = first_needed;
}

KvCache::KvCache(SlotPool& pool, const ModelConfig& config,
                 const BlockLayout& layout, const AttentionSettings& attention)
    : attention_(attention) {
  const Summary* summary =
      RanksBlocks(attention) ? FindSummary(attention.summary) : nullptr;
  for (const LayerConfig& layer : config.layers) {
    for (int head = 0; head < config.kv_heads; ++head) {
      heads_.emplace_back(pool, layout,
                          layer.sliding_window == 0 ? summary : nullptr,
                          layer.sliding_window);
    }
  }
}

int64_t KvCache::SlotsToStart(const ModelConfig& config) {
  return HeadCache::kOpenSlots * std::ssize(config.layers) * config.kv_heads;
}

PoolBudget KvCache::Budget(const ModelConfig& config, const BlockLayout& layout,
                           int max_step_tokens) {
  const int64_t slot = layout.bytes();
  const int64_t summary_share =
      DivideUp(slot, slot / MaxSummaryBytes(layout.head_size));
  PoolBudget budget{.per_sequence = SlotsToStart(config) * slot};
  for (const LayerConfig& layer : config.layers) {
    if (layer.sliding_window > 0) {
      // Blocks leave the window only when a step ends.
      const int64_t blocks =
          DivideUp(int64_t{layer.sliding_window} + max_step_tokens,
                   kBlockTokens) +
          1;
      budget.per_sequence += config.kv_heads * blocks * slot;
    } else {
      // The last slot of summaries may be nearly empty.
      budget.per_sequence += config.kv_heads * slot;
      budget.per_token +=
          config.kv_heads * DivideUp(slot + summary_share, kBlockTokens);
    }
  }
  return budget;
}

void KvCache::ShareBlocksOf(const KvCache& parent) {
  length_ = parent.length_;
  for (size_t i = 0; i < heads_.size(); ++i)
    heads_[i].ShareBlocksOf(parent.heads_[i]);
}

int64_t KvCache::SlotsToGrow(int tokens) const {
  const int blocks = (length_ % kBlockTokens + tokens) / kBlockTokens;
  int64_t slots = 0;
  for (const HeadCache& head : heads_) slots += head.SlotsToGrow(blocks);
  return slots;
}

void KvCache::Advance(int tokens) {
  length_ += tokens;
  for (HeadCache& head : heads_) head.DropOutsideWindow(length_);
}

}  // namespace psa
