#ifndef PSA_SCHEDULER_CORE_PREFIX_LEADERS_H_
#define PSA_SCHEDULER_CORE_PREFIX_LEADERS_H_

#include <list>
#include <map>

#include "base/attention_settings.h"
#include "scheduler/core/sequence.h"

namespace psa::scheduler {

// Finds which of one worker's requests share a prefix, so that it is prefilled
// and counted once. A request's leader is the oldest request before it that
// shares the most blocks of its prompt. Not thread-safe.
class PrefixLeaders {
 public:
  // The requests that run, oldest first.
  using Running = std::list<Sequence*>;
  struct Leader {
    // Null if no older request shares a block.
    const Sequence* sequence = nullptr;
    int shared_blocks = 0;
  };

  explicit PrefixLeaders(AttentionSettings worker_defaults)
      : defaults_(std::move(worker_defaults)) {}

  // Compares prompts. `sequence` need not be running yet.
  Leader Find(const Sequence& sequence, const Running& running) const;
  // The same for a running request. The answer is remembered until Forget.
  Leader Of(const Sequence& sequence, const Running& running) const;
  // Whether the request's leader has yet to prefill blocks that it could share.
  bool ShouldWait(const Sequence& sequence, const Running& running) const;
  // Must be called when a request stops running.
  void Forget(const Sequence& sequence);

 private:
  // Whether the two make the same blocks of the same tokens.
  bool CanShare(const Sequence& a, const Sequence& b) const;

  AttentionSettings defaults_;
  // Comparing prompts is too slow to do at every step.
  mutable std::map<const Sequence*, Leader> known_;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_PREFIX_LEADERS_H_
