#include "worker/cache/summary_cache.h"

#include <algorithm>

namespace psa::worker {

SummaryCache::Ref SummaryCache::New(const kernels::Summary* summary,
                                    int heads) {
  Group& group = groups_.emplace_front(Group{summary});
  group.place = groups_.begin();
  for (int i = 0; i < heads; ++i) group.slots.emplace_back(pool_);
  return {&group, {this}};
}

void SummaryCache::Share(const Ref& group, const PrefixHash& key) {
  Forget(key);
  by_key_[key] = group.get();
  group->key = key;
}

SummaryCache::Ref SummaryCache::Find(const kernels::Summary* summary,
                                     const PrefixHash& key) {
  const auto found = by_key_.find(key);
  if (found == by_key_.end() || found->second->summary != summary)
    return {nullptr, {this}};
  Group& group = *found->second;
  if (group.refcount++ == 0) SetIdle(group, false);
  return {&group, {this}};
}

void SummaryCache::Forget(const PrefixHash& key) {
  const auto found = by_key_.extract(key);
  if (found.empty()) return;
  Group& group = *found.mapped();
  group.key.reset();
  if (group.refcount > 0) return;
  SetIdle(group, false);
  groups_.erase(group.place);
}

bool SummaryCache::EvictOne() {
  if (idle_.empty()) return false;
  // NOLINTNEXTLINE(bugprone-unchecked-optional-access): or it would be freed.
  Forget(PrefixHash(*idle_.front().key));
  return true;
}

void SummaryCache::Trim() {
  const int64_t quarter =
      std::min(pool_.reclaimable_slots(), pool_.options().max_idle_slots) / 4;
  while (idle_slots_ > std::max(quarter, pool_.stats().idle_slots / 2) &&
         EvictOne()) {
  }
}

void SummaryCache::Release(Group& group) {
  if (--group.refcount > 0) return;
  if (group.key) {
    SetIdle(group, true);
  } else {
    groups_.erase(group.place);
  }
}

void SummaryCache::SetIdle(Group& group, bool idle) {
  std::list<Group>& to = idle ? idle_ : groups_;
  to.splice(to.end(), idle ? groups_ : idle_, group.place);
  idle_slots_ += (idle ? 1 : -1) * std::ssize(group.slots);
  for (FixedSlot& slot : group.slots) slot.SetIdle(idle);
}

}  // namespace psa::worker
