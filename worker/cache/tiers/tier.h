#ifndef PSA_WORKER_CACHE_TIERS_TIER_H_
#define PSA_WORKER_CACHE_TIERS_TIER_H_

#include <cstddef>
#include <span>
#include <vector>

#include "kvstore/format/stripe.h"

namespace psa::worker {

// Transfers that have ended.
struct Completions {
  struct Load {
    kvstore::BlockId block;
    // A block that is not intact reads as zeros.
    bool intact;
  };
  struct Write {
    kvstore::StripeId stripe;
    bool stored;
  };

  bool empty() const { return loads.empty() && writes.empty(); }

  std::vector<Load> loads;
  std::vector<Write> writes;
};

// What lies behind a pool: slower memory that takes whole stripes and gives
// back single blocks. Transfers begin at the next Poll, and their memory is the
// tier's until they arrive. Not thread-safe.
class Tier {
 public:
  virtual ~Tier() = default;

  // Returns false, and does nothing, if it has no room or is busy.
  virtual bool Store(kvstore::StripeId stripe, int band,
                     std::span<const std::byte* const> blocks) = 0;
  // Begins to load a block of a stored stripe.
  virtual void Load(kvstore::BlockId block, std::byte* to) = 0;
  // Takes on a stripe that is in the last tier already.
  virtual void Adopt(kvstore::StripeId stripe, int band) = 0;
  // Forgets a stored stripe, which must have no transfer under way.
  virtual void Drop(kvstore::StripeId stripe) = 0;

  // Adds to `completions`. With `wait`, it first blocks until something has
  // moved. Returns false if nothing was under way.
  virtual bool Poll(bool wait, Completions& completions) = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_TIERS_TIER_H_
