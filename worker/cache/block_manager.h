#ifndef PSA_WORKER_CACHE_BLOCK_MANAGER_H_
#define PSA_WORKER_CACHE_BLOCK_MANAGER_H_

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "psa/v1/cache.pb.h"
#include "worker/cache/summary_cache.h"
#include "worker/cache/tiers/tier_stack.h"

namespace psa::worker {

class BlockManager;

// A counted reference to a stripe.
class StripeRef {
 public:
  StripeRef(const StripeRef& other) : StripeRef(*other.manager_, other.id_) {}
  StripeRef(StripeRef&& other) noexcept
      : manager_(std::exchange(other.manager_, nullptr)), id_(other.id_) {}
  StripeRef& operator=(StripeRef other) noexcept;
  ~StripeRef();

  kvstore::StripeId id() const { return id_; }

 private:
  friend class BlockManager;
  StripeRef(BlockManager& manager, kvstore::StripeId id);

  BlockManager* manager_;
  kvstore::StripeId id_;
};

// A worker's KV cache as a whole: each stripe's refcount, and the index by
// prefix hash. It must outlive its StripeRefs. Not thread-safe.
//
// Invariants:
// - Each key finds one stripe, whose name has that key.
// - A stripe that nobody holds is dropped, unless it has a name. Then it is
//   idle, and stays until room runs out; that is the prefix cache.
class BlockManager {
 public:
  // Takes over what the pool's last holder left. `link` must outlive the
  // result.
  static absl::StatusOr<std::unique_ptr<BlockManager>> Open(
      kvstore::StoreLink& link, const CacheShape& shape,
      const CacheOptions& options);
  // Finishes the writes to a lasting cache.
  ~BlockManager();

  // Makes sure that `slots` can be taken, by NewStripe or from the pool. It
  // evicts, waits for writes, and forgets cached stripes, as need be.
  absl::Status MakeRoom(int64_t slots);

  // Makes room for slots that the caller can do without. It gives up at once if
  // they would take over half of what there is to be had.
  bool MakeSpareRoom(int64_t slots) {
    return 2 * slots <= pool().reclaimable_slots() && MakeRoom(slots).ok();
  }

  StripeRef NewStripe(int band);
  // Says that the stripe's blocks are written. With a name, others can find it,
  // in place of any other stripe with that key.
  void Finish(const StripeRef& stripe,
              const std::optional<kvstore::StripeName>& name);

  // Like Finish, for a stripe that will probably be superseded. It can be
  // found, unless its key is taken, but is not written behind the pool until
  // that key is confirmed. The other two do nothing once the stripe has gone or
  // been replaced.
  void FinishProvisionally(const StripeRef& stripe,
                           const kvstore::StripeName& name);
  void Confirm(const PrefixHash& key);
  void Withdraw(const PrefixHash& key);

  // Which of `keys` are cached, here or by any worker of this node.
  absl::StatusOr<std::vector<bool>> Probe(std::span<const PrefixHash> keys);
  // The stripes of `keys`, which are all of one band; fewer if one has gone.
  absl::StatusOr<std::vector<StripeRef>> Acquire(
      std::span<const PrefixHash> keys, int band);
  // Loads what is absent of these stripes, which are of a resident band.
  absl::Status LoadResident(std::span<const StripeRef> stripes);

  // Returns null for a stripe that others cannot find.
  const kvstore::StripeName* NameOf(kvstore::StripeId stripe) const;
  // Counts the stripe as just used, if it is still here.
  void Touch(const PrefixHash& key);

  // Keeps writes going, and retires stripes that turned out damaged.
  absl::Status EndStep(bool decoded);
  // For when no step follows soon: goes on with the writes to a lasting cache,
  // for at most `timeout`.
  absl::Status FlushWrites(std::chrono::seconds timeout);
  // Gives the kvstore the slots that hold nothing.
  absl::Status ReturnSpareSlots();

  v1::CacheReport Administer(const v1::CacheCommand& command);
  void WriteStats(v1::CacheStats& stats) const;

  BlockPool& pool() const { return tiers_->pool(); }
  SummaryCache& summaries() const { return *summaries_; }
  int64_t bytes_behind() const { return tiers_->bytes_behind(); }

 private:
  friend class StripeRef;

  struct Entry {
    std::optional<kvstore::StripeName> name;
    int refcount = 0;
    bool provisional = false;
    // The stripe's key in `idle_`, or 0.
    uint64_t lru_key = 0;
  };

  explicit BlockManager(kvstore::StoreLink& link) : link_(link) {}

  absl::Status InheritPool(int heads);
  kvstore::StripeId NewId();
  void Name(kvstore::StripeId stripe, const kvstore::StripeName& name);
  // The stripe can no longer be found, and is dropped once nobody holds it.
  void Unname(kvstore::StripeId stripe);
  void Hold(kvstore::StripeId stripe);
  void Release(kvstore::StripeId stripe);
  void Drop(kvstore::StripeId stripe);
  // Forgets the oldest idle stripe that has a record. False if there is none.
  bool FreeRecord();
  // Forgets up to `slots` of idle stripes, if too many are idle and no tier
  // takes them.
  void LimitIdle(int64_t slots);
  void CheckInvariants() const;
  absl::Status ReportToDisk();
  absl::Status Shortage(int64_t slots) const;

  kvstore::StoreLink& link_;
  std::unique_ptr<TierStack> tiers_;
  std::unique_ptr<SummaryCache> summaries_;
  // An entry for each stripe.
  std::vector<Entry> entries_;
  std::vector<kvstore::StripeId> unused_ids_;
  absl::flat_hash_map<PrefixHash, kvstore::StripeId> by_key_;
  // Named stripes that nobody holds, the least recently used first.
  std::map<uint64_t, kvstore::StripeId> idle_;
  uint64_t last_lru_key_ = 0;
  int64_t held_stripes_ = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_BLOCK_MANAGER_H_
