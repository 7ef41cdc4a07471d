#ifndef PSA_WORKER_ENGINE_GENERATION_H_
#define PSA_WORKER_ENGINE_GENERATION_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "grammar/matcher.h"
#include "psa/v1/worker.pb.h"
#include "worker/sampling/sampler.h"
#include "worker/speculation/drafter.h"
#include "worker/step.h"

namespace psa::worker {

// Turns one sequence's logits into its tokens, and verifies its drafts.
//
// Each row is sampled just as it would be in a step of its own, and a draft is
// accepted only if it is the token that was drawn. So drafts change no token,
// and the sampler and the matcher never see one that is taken back.
class Generation {
 public:
  // `matcher` and `drafter` may be null.
  Generation(v1::SequenceStart start, std::unique_ptr<grammar::Matcher> matcher,
             std::unique_ptr<Drafter> drafter);

  bool loading_grammar() const { return matcher_ && matcher_->loading(); }
  // Whether prefills score the prompt, which then cannot come from the cache.
  bool scores_prompt() const;
  bool weighs_blocks() const { return start_.weigh_blocks(); }
  // See StepInput::top_logits.
  int top_logits() const;
  // Whether the drafter needs the hidden states of the next `rows` tokens.
  bool WantsHiddenStates(int rows) const;

  // Tells of the tokens that the sequence found cached.
  void Skip(std::span<const int32_t> tokens) { Observe(tokens); }
  // Scores the prompt's token at `position`, by the logits before it.
  void Score(int position, std::span<const float> logits,
             v1::SequenceOutput& output) const;

  // These two return the tokens of a decode, which last until the next call:
  // first the one that was sampled last, and then that with a draft after it.
  absl::StatusOr<std::span<const int32_t>> BeginDecode();
  std::span<const int32_t> AddDraft(const DraftTerms& terms);

  // Samples from a step's result, and sets `kept` to the rows that stay. An
  // error concerns the last of those.
  absl::Status Finish(const StepInput& input, const StepOutput& result,
                      v1::SequenceOutput& output, int& kept);

 private:
  void Observe(std::span<const int32_t> tokens);
  // The part of Finish that samples, and that accepts or rejects drafts.
  absl::Status SampleRows(const StepInput& input, const StepOutput& result,
                          v1::SequenceOutput& output, int& kept);
  absl::Status Sample(std::span<float> logits, v1::SequenceOutput& output);

  v1::SequenceStart start_;
  Sampler sampler_;
  std::unique_ptr<grammar::Matcher> matcher_;
  std::unique_ptr<Drafter> drafter_;
  // The tokens that the three above have seen.
  int length_ = 0;
  std::optional<int32_t> last_sampled_;
  std::vector<int32_t> decode_tokens_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ENGINE_GENERATION_H_
