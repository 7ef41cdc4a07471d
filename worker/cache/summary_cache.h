#ifndef PSA_WORKER_CACHE_SUMMARY_CACHE_H_
#define PSA_WORKER_CACHE_SUMMARY_CACHE_H_

#include <list>
#include <memory>
#include <optional>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "base/prefix_hash.h"
#include "kernels/kv/summary.h"
#include "worker/cache/block_pool.h"

namespace psa::worker {

// Lets the requests about one document share its summaries, and keeps them for
// the next, which would otherwise read every block to build them again. They
// are never written to a tier. It must outlive its Refs. Not thread-safe.
class SummaryCache {
 public:
  // The summaries of as many consecutive stripes of one band as fill a slot.
  struct Group {
    const kernels::Summary* summary;
    // A slot for each of the band's heads.
    std::vector<FixedSlot> slots;
    // The key of the group's last stripe, while the group can be found.
    std::optional<PrefixHash> key;
    int refcount = 1;
    // The group's place in `groups_` or `idle_`.
    std::list<Group>::iterator place;
  };
  struct Releaser {
    void operator()(Group* group) const { cache->Release(*group); }
    SummaryCache* cache;
  };
  using Ref = std::unique_ptr<Group, Releaser>;

  explicit SummaryCache(BlockPool& pool) : pool_(pool) {}

  // Makes a group in slots that are reserved.
  Ref New(const kernels::Summary* summary, int heads);
  // Says that the group is written whole, and lets others find it.
  void Share(const Ref& group, const PrefixHash& key);
  // Returns null if no such group is cached.
  Ref Find(const kernels::Summary* summary, const PrefixHash& key);
  // The group can no longer be found, and is freed once nobody holds it.
  void Forget(const PrefixHash& key);

  // Frees the least recently used group that nobody holds. False if there is
  // none.
  bool EvictOne();
  // Limits the groups that nobody holds, which the pool cannot evict, to a
  // quarter of it. They may have up to half of all idle slots, though: a
  // summary spares the next request more loads than the blocks in its place
  // would.
  void Trim();

 private:
  void Release(Group& group);
  void SetIdle(Group& group, bool idle);

  BlockPool& pool_;
  std::list<Group> groups_;
  // The groups that nobody holds, the least recently used first. Each has a
  // key.
  std::list<Group> idle_;
  int64_t idle_slots_ = 0;
  absl::flat_hash_map<PrefixHash, Group*> by_key_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_SUMMARY_CACHE_H_
