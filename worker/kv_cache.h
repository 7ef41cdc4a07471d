// Where a sequence's keys, values and summaries lie in the pool. This is only
// bookkeeping; the back end reads and writes the memory.

#ifndef PSA_WORKER_KV_CACHE_H_
#define PSA_WORKER_KV_CACHE_H_

#include <cstdint>
#include <span>
#include <vector>

#include "kernels/attention_settings.h"
#include "kernels/kv_block.h"
#include "kernels/summary.h"
#include "model/config.h"
#include "worker/slot_pool.h"
#include "worker/step.h"

namespace psa {

// One KV head in one layer. Whatever takes slots needs them reserved.
class HeadCache {
 public:
  // `summary` is null for a head that keeps none. `window` is 0 for all tokens.
  HeadCache(SlotPool& pool, const BlockLayout& layout, const Summary* summary,
            int window);

  // Shares `parent`'s sealed blocks. Their summaries are yet to be made.
  void ShareBlocksOf(const HeadCache& parent);

  // The slots that sealing `count` more blocks, and summarising all, will take.
  int64_t SlotsToGrow(int count) const;
  // Each returns the place to write the new thing.
  std::byte* AddBlock();
  std::byte* AddSummary();

  // Lets go of the blocks that no token from position `length` on can see.
  void DropOutsideWindow(int length);

  OpenBlock open() const { return {open_keys_.data(), open_values_.data()}; }
  // The sealed blocks still held, oldest first, and the position where they
  // start.
  std::span<const Slot> blocks() const { return blocks_; }
  int first_position() const { return dropped_blocks_ * kBlockTokens; }
  const Summary* summary() const { return summary_; }
  std::span<const std::byte* const> summaries() const { return summaries_; }
  int window() const { return window_; }

  static constexpr int kOpenSlots = 2;

 private:
  int SummariesPerSlot() const {
    return layout_.bytes() / summary_->bytes(layout_.head_size);
  }

  SlotPool* pool_;
  BlockLayout layout_;
  const Summary* summary_;
  int window_;
  Slot open_keys_;
  Slot open_values_;
  std::vector<Slot> blocks_;
  int dropped_blocks_ = 0;
  // Summaries are packed into slots of their own, to be read as a stream.
  std::vector<Slot> summary_slots_;
  std::vector<const std::byte*> summaries_;
};

class KvCache : public Sequence {
 public:
  // Needs SlotsToStart reserved. `attention` must be valid.
  KvCache(SlotPool& pool, const ModelConfig& config, const BlockLayout& layout,
          const AttentionSettings& attention);

  static int64_t SlotsToStart(const ModelConfig& config);
  // Bounds what any sequence takes, whatever its attention settings.
  static PoolBudget Budget(const ModelConfig& config, const BlockLayout& layout,
                           int max_step_tokens);

  // Takes over `parent`'s length and sealed blocks; the caller copies the open
  // ones.
  void ShareBlocksOf(const KvCache& parent);

  int64_t SlotsToGrow(int tokens) const;
  // Ends a step that added `tokens` to every head.
  void Advance(int tokens);

  int length() const override { return length_; }
  const AttentionSettings& attention() const { return attention_; }
  // By layer, then by KV head.
  std::span<HeadCache> heads() { return heads_; }
  std::span<const HeadCache> heads() const { return heads_; }

 private:
  AttentionSettings attention_;
  std::vector<HeadCache> heads_;
  int length_ = 0;
};

}  // namespace psa

#endif  // PSA_WORKER_KV_CACHE_H_
