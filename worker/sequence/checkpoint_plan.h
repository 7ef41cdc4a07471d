#ifndef PSA_WORKER_SEQUENCE_CHECKPOINT_PLAN_H_
#define PSA_WORKER_SEQUENCE_CHECKPOINT_PLAN_H_

#include <vector>

#include "worker/cache/cache_layout.h"

namespace psa::worker {

// Chooses the checkpoints of a prompt: the lengths at which its recurrent state
// and its sliding windows stay in the prefix cache, so that another prompt can
// go on from there. To keep them at every block would flood the cache. Lengths
// are counted in blocks.
class CheckpointPlan {
 public:
  // `branch` is how far the prompt follows an earlier one. The next that does
  // so will probably part there too.
  CheckpointPlan(const CacheLayout& layout, int prompt_tokens, int branch);

  // The first checkpoint of at least this length.
  int Next(int length) const;
  // The same for sliding windows. They also stay at the prompt's end, since the
  // windows of the reply's checkpoints reach into the prompt.
  int NextForWindows(int length) const;

 private:
  int prompt_blocks_;
  int interval_;
  // From here on, every length is one.
  int dense_from_;
  // Rising.
  std::vector<int> others_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SEQUENCE_CHECKPOINT_PLAN_H_
