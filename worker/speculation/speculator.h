#ifndef PSA_WORKER_SPECULATION_SPECULATOR_H_
#define PSA_WORKER_SPECULATION_SPECULATOR_H_

#include <memory>
#include <utility>
#include <vector>

#include "psa/v1/worker.pb.h"
#include "worker/speculation/drafter.h"
#include "worker/speculation/model_drafter.h"
#include "worker/speculation/row_cost.h"

namespace psa::worker {

// A worker's policy of speculation: which drafters a sequence gets, and how
// likely a draft token must be to repay its row. Not thread-safe.
class Speculator {
 public:
  // The most drafts for one sequence in one step.
  static constexpr int kMaxDrafts = 15;

  // `by_default` is for requests that do not choose. `model` may be null.
  explicit Speculator(bool by_default,
                      std::unique_ptr<DraftModel> model = nullptr)
      : by_default_(by_default), model_(std::move(model)) {}

  // Returns null for a sequence that does not speculate. The result must not
  // outlive this object.
  std::unique_ptr<Drafter> NewDrafter(const v1::SequenceStart& start) const;

  // The terms for one of the `sequences` that decode in a step.
  DraftTerms Terms(int sequences, int max_tokens) const;

  // Tells of a step that only decoded, and that yielded `tokens`.
  void Observe(int sequences, int rows, int tokens, double seconds);

 private:
  const bool by_default_;
  const std::unique_ptr<DraftModel> model_;
  RowCost row_cost_;
  // Sums over the recent steps, in which older ones fade.
  double tokens_ = 0;
  double cost_ = 0;
  double seconds_ = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SPECULATION_SPECULATOR_H_
