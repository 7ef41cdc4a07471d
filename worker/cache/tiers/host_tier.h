#ifndef PSA_WORKER_CACHE_TIERS_HOST_TIER_H_
#define PSA_WORKER_CACHE_TIERS_HOST_TIER_H_

#include <cstdint>
#include <deque>
#include <vector>

#include "kernels/gpu/block_mover.h"
#include "worker/cache/block_pool.h"
#include "worker/cache/tiers/pinned_slots.h"
#include "worker/cache/tiers/tier.h"

namespace psa::worker {

// The tier behind a GPU's pool: a second pool in pinned RAM, which may have the
// disk behind it in turn. The loads of one Poll cross the bus in one gather.
class HostTier : public Tier {
 public:
  // `host` has the slots of `pinned`, and must not be used otherwise.
  HostTier(BlockPool& host, PinnedSlots& pinned, kernels::BlockMover& mover)
      : host_(host), pinned_(pinned), mover_(mover) {}
  // Waits for the copies that are under way.
  ~HostTier() override;

  bool Store(kvstore::StripeId stripe, int band,
             std::span<const std::byte* const> blocks) override;
  void Load(kvstore::BlockId block, std::byte* to) override;
  void Adopt(kvstore::StripeId stripe, int band) override {
    host_.Adopt(stripe, band);
  }
  void Drop(kvstore::StripeId stripe) override { host_.Drop(stripe); }
  bool Poll(bool wait, Completions& completions) override;

 private:
  struct PendingLoad {
    kvstore::BlockId block;
    std::byte* to;
  };
  // The copies in one direction.
  struct Lane {
    kernels::BlockMover::Direction direction;
    // The copies of the next batch. The ids are blocks' for loads, and stripes'
    // for writes.
    std::vector<kernels::BlockCopy> copies;
    std::vector<uint32_t> ids;
    // The ids of the batches under way, the oldest first.
    std::deque<std::vector<uint32_t>> batches;
    int64_t finished = 0;
  };

  void StartGather();
  void Start(Lane& lane);
  void Collect(Lane& lane, bool wait, Completions& completions);

  BlockPool& host_;
  PinnedSlots& pinned_;
  kernels::BlockMover& mover_;
  // Pinned in `host_`, which may yet have to read them from disk.
  std::vector<PendingLoad> pending_;
  Lane loads_{kernels::BlockMover::Direction::kToDevice};
  Lane writes_{kernels::BlockMover::Direction::kToHost};
  // After a device's failure, which its back end reports, nothing is stored.
  bool failed_ = false;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_TIERS_HOST_TIER_H_
