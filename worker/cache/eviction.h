// Which block a full pool gives up. To add a policy, write a class in
// eviction.cc and name it in kPolicies.

#ifndef PSA_WORKER_CACHE_EVICTION_H_
#define PSA_WORKER_CACHE_EVICTION_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/container/btree_set.h"
#include "absl/status/statusor.h"
#include "kvstore/format/stripe.h"

namespace psa::worker {

// What a policy remembers of a block, also while that is out of the pool.
struct EvictionState {
  int64_t score = -(int64_t{1} << 60);
  // The penalty is taken off the score during the step `missed_in`.
  int32_t penalty = 0;
  uint32_t missed_in = 0;
};

class EvictionPolicy {
 public:
  virtual ~EvictionPolicy() = default;

  // The block with the lowest rank is evicted first. A rank must not fall while
  // its block is in the pool and unpinned.
  virtual int64_t Rank(const EvictionState& block) const { return block.score; }

  // The block was made, or given a slot to be loaded into.
  virtual void OnArrival(EvictionState& block) = 0;
  // A decode step read it. `hit` is false if it was loaded for that.
  virtual void OnRead(EvictionState& block, bool hit) = 0;
  // A pass over all of a sequence's blocks read it, as in prefill.
  virtual void OnScan(EvictionState& block) = 0;
  // Time passes: a decode step has ended, or a GPU has reported all its reads.
  virtual void OnStep() {}
};

// Keeps a pool's evictable blocks in the order of their ranks. A read raises a
// rank without moving the block, so a block's listed rank is at most its rank.
class Evictor {
 public:
  // What the pool stores for the evictor with each block.
  struct Entry {
    EvictionState state;
    int64_t listed_rank = 0;
    uint16_t layer = 0;
    // Whether every step of the block's sequence reads it, uncounted.
    bool always_read = false;
    bool listed = false;
  };

  explicit Evictor(std::unique_ptr<EvictionPolicy> policy)
      : policy_(std::move(policy)) {}
  virtual ~Evictor() = default;

  EvictionPolicy& policy() const { return *policy_; }

  // An idle block, which no sequence holds, ranks below all others. Of those,
  // the ones that are always read go last.
  void List(kvstore::BlockId block, Entry& entry, bool idle);
  void Unlist(kvstore::BlockId block, Entry& entry);
  // Whether the block's rank has risen since it was listed.
  bool IsStale(const Entry& entry, bool idle) const {
    return RankOf(entry, idle) > entry.listed_rank;
  }
  // The listed block with the lowest rank, in the queue of `layer` if one is
  // given.
  std::optional<kvstore::BlockId> First(std::optional<int> layer);

  // Whether a layer that holds this share of the slots must evict one of its
  // own blocks to get another, even while slots are free.
  virtual bool IsOverQuota(double /*share*/) const { return false; }

 protected:
  using Queue = absl::btree_set<std::pair<int64_t, kvstore::BlockId>>;

  // All layers share one queue, unless a subclass keeps them apart.
  virtual Queue& QueueOf(std::optional<int> /*layer*/) { return queue_; }

 private:
  int64_t RankOf(const Entry& entry, bool idle) const {
    const int64_t drop = int64_t{entry.always_read ? 1 : 2} << 61;
    return policy_->Rank(entry.state) - (idle ? drop : 0);
  }

  std::unique_ptr<EvictionPolicy> policy_;
  Queue queue_;
};

std::vector<std::string> EvictionPolicyNames();
absl::StatusOr<std::unique_ptr<EvictionPolicy>> NewEvictionPolicy(
    const std::string& name);

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_EVICTION_H_
