#ifndef PSA_WORKER_CACHE_POOL_BUDGET_H_
#define PSA_WORKER_CACHE_POOL_BUDGET_H_

#include <algorithm>
#include <cstdint>

namespace psa::worker {

// Bounds the bytes that a sequence takes.
struct Footprint {
  int64_t For(int64_t tokens) const {
    return per_sequence + tokens * per_token;
  }
  // The most tokens that take at most `bytes`; negative if no sequence fits.
  int64_t TokensIn(int64_t bytes) const {
    if (bytes < per_sequence) return -1;
    return (bytes - per_sequence) / std::max<int64_t>(1, per_token);
  }

  int64_t per_sequence = 0;
  int64_t per_token = 0;
};

// What sequences may take, and what there is; see Tiering in worker.proto.
struct PoolBudget {
  int64_t LongestSequence() const {
    const Footprint sealed{whole.per_sequence - resident.per_sequence,
                           whole.per_token - resident.per_token};
    return std::max(
        whole.TokensIn(pool),
        std::min(resident.TokensIn(pool - step), sealed.TokensIn(behind)));
  }

  Footprint whole;
  // The part that never leaves the pool.
  Footprint resident;
  // What a step needs of the pool besides.
  int64_t step = 0;
  int64_t pool = 0;
  // The room behind the pool, for the part that may leave it.
  int64_t behind = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_POOL_BUDGET_H_
