#ifndef PSA_WORKER_SPECULATION_LOOKUP_DRAFTER_H_
#define PSA_WORKER_SPECULATION_LOOKUP_DRAFTER_H_

#include <cstdint>
#include <span>
#include <vector>

#include "worker/speculation/acceptance_rate.h"
#include "worker/speculation/drafter.h"

namespace psa::worker {

// Prompt lookup: finds the longest earlier match of the newest tokens, and
// drafts what followed it. It learns how often a match of each length goes on
// from every token of the reply, whether or not that was drafted.
class LookupDrafter final : public Drafter {
 public:
  // `prediction` is searched too, and is where the reply is expected to begin.
  explicit LookupDrafter(std::span<const int32_t> prediction);

  void Append(std::span<const int32_t> tokens, bool in_reply) override;
  Draft Propose(const DraftTerms& terms) override;

 private:
  struct Match {
    // The index in `text_` of the token that followed.
    int next = 0;
    int length = 0;
  };

  AcceptanceRate& RateOf(int match_length);
  void AppendToReply(int32_t token);
  Match FindMatch() const;

  // The prediction, a separator, the prompt and the reply.
  std::vector<int32_t> text_;
  Match match_;
  // Where the latest long match broke off. An edit goes on near there.
  int last_copied_ = 0;
  std::vector<AcceptanceRate> rates_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SPECULATION_LOOKUP_DRAFTER_H_
