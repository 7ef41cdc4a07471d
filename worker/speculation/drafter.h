#ifndef PSA_WORKER_SPECULATION_DRAFTER_H_
#define PSA_WORKER_SPECULATION_DRAFTER_H_

#include <cstdint>
#include <span>
#include <vector>

namespace psa::worker {

// Guesses at a sequence's next tokens.
struct Draft {
  std::vector<int32_t> tokens;
  // How many of them are expected to be accepted.
  double expected = 0;
};

// What a step can take of drafts, and at what price.
struct DraftTerms {
  int max_tokens = 0;
  // A token repays its row if it is accepted with at least this probability,
  // which includes that of all the draft's tokens before it.
  double break_even = 1;
  // What the worker now yields, by which a drafter prices its own time.
  double tokens_per_second = 0;
};

// Drafts for one sequence. A draft only affects the speed, so a drafter that
// runs into trouble proposes nothing.
class Drafter {
 public:
  virtual ~Drafter() = default;

  // Tells of the sequence's next tokens.
  virtual void Append(std::span<const int32_t> tokens, bool in_reply) = 0;
  virtual Draft Propose(const DraftTerms& terms) = 0;

  // For how many of a prompt's last tokens the drafter wants the served model's
  // hidden states. Unless that is 0, it also gets those of the reply.
  virtual int hidden_state_window() const { return 0; }
  // `states` has a row for each of the tokens that Append told of last.
  virtual void AppendHiddenStates(std::span<const float> /*states*/) {}
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SPECULATION_DRAFTER_H_
