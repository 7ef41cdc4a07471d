#ifndef PSA_BENCH_EVAL_COMPARISON_H_
#define PSA_BENCH_EVAL_COMPARISON_H_

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "bench/eval/encoded_case.h"
#include "bench/eval/eval_options.h"
#include "bench/eval/prompts.h"
#include "bench/eval/tally.h"
#include "model/model.h"
#include "worker/engine/engine.h"

namespace psa::bench {

// Null for a base model, which has none.
absl::StatusOr<std::unique_ptr<model::ChatTemplate>> ChatTemplateOf(
    const model::Model& model, const model::Tokenizer& tokenizer);

// Fails, saying what to give as --context, if both together do not fit.
absl::Status CheckContext(absl::string_view source, int prompt_tokens,
                          int reply_tokens, int max_context);

// The cases of each dataset. Fails if one does not fit `max_context`.
absl::StatusOr<std::vector<std::vector<EncodedCase>>> EncodeDatasets(
    const model::Model& model, const model::Tokenizer& tokenizer,
    const std::vector<Dataset>& datasets, const EvalOptions& options,
    int max_context);

// For a progress bar. `index` counts from 0.
std::string DescribeCase(const EncodedCase& encoded, int index, int total);

// Decodes the cases of one dataset in several ways at once, and tallies each
// way against the first. Each way starts from a prompt that holds StartOf the
// case.
class Comparison {
 public:
  using OnStep = std::function<void()>;

  Comparison(const model::Tokenizer& tokenizer, const EvalOptions& options,
             const Task& task, int ways)
      : tokenizer_(tokenizer), options_(options), task_(task), tallies_(ways) {}

  // The last token is left for the forks, so that each gives its own logits.
  static std::span<const int32_t> StartOf(const EncodedCase& encoded) {
    return std::span(encoded.prompt).first(encoded.prompt.size() - 1);
  }
  int ComparedSteps(const EncodedCase& encoded) const;
  // At most; 0 if the case is not scored.
  int AnswerTokens(const EncodedCase& encoded) const;

  // Feeds all the same tokens: the data's, or else the first's likeliest.
  absl::Status Compare(std::span<const Start> starts,
                       const EncodedCase& encoded, const OnStep& on_step);
  // Lets each answer greedily by itself.
  absl::Status Generate(std::span<const Start> starts,
                        const EncodedCase& encoded, const OnStep& on_step);

  std::span<Tally> tallies() { return tallies_; }
  // All but the rows, once `cases` have run.
  DatasetAccuracy Describe(const std::string& name,
                           std::span<const EncodedCase> cases) const;

 private:
  const model::Tokenizer& tokenizer_;
  const EvalOptions& options_;
  const Task& task_;
  std::vector<Tally> tallies_;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_COMPARISON_H_
