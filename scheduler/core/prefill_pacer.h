#ifndef PSA_SCHEDULER_CORE_PREFILL_PACER_H_
#define PSA_SCHEDULER_CORE_PREFILL_PACER_H_

#include <span>
#include <vector>

#include "scheduler/core/dispatch_options.h"
#include "scheduler/core/prefill_cost.h"
#include "scheduler/core/sequence.h"

namespace psa::scheduler {

// Decides how much of which prompts a step prefills: for a predicted time, but
// at least one block. Prompts go oldest first. One with under half of the
// oldest's work left overtakes it, though not in every third step.
//
// A chunk ends at the end of a block or of its prompt, unless the step has no
// room for even one block. Not thread-safe.
class PrefillPacer {
 public:
  // The two counts are those of v1::WorkerHello.
  PrefillPacer(PrefillPace pace, int64_t max_step_tokens,
               int64_t efficient_step_tokens);

  struct Chunk {
    Sequence* sequence;
    int end;
  };
  // Plans a step that also has `decodes` rows of decode. `prompts` are those
  // that can go on, oldest first.
  std::vector<Chunk> Plan(std::vector<Sequence*> prompts, int decodes);

  PrefillCost& cost() { return cost_; }

 private:
  // What is left of a step for prompts.
  struct Budget {
    int64_t tokens;
    double seconds;
  };

  void Reorder(std::vector<Sequence*>& prompts);
  Budget BudgetBeside(int decodes) const;
  // Where the sequence's next chunk ends, or where it begins if there is no
  // room. The step's `first` chunk always makes progress.
  int ChunkEnd(const Sequence& sequence, const Budget& budget,
               bool first) const;

  PrefillPace pace_;
  int64_t max_step_tokens_;
  int efficient_tokens_;
  PrefillCost cost_;
  // The latest steps in a row in which the oldest prompt did not go first.
  int overtaken_steps_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_PREFILL_PACER_H_
