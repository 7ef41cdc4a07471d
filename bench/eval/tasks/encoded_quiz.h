#ifndef PSA_BENCH_EVAL_TASKS_ENCODED_QUIZ_H_
#define PSA_BENCH_EVAL_TASKS_ENCODED_QUIZ_H_

#include <cstdint>
#include <vector>

#include "absl/status/statusor.h"
#include "bench/eval/tasks/quiz.h"
#include "model/chat_template.h"
#include "model/tokenizer.h"

namespace psa::bench {

// A quiz as tokens. A question's prompt is `shared` and then its `ending`.
struct EncodedQuiz {
  struct Item {
    Question question;
    // At least one token.
    std::vector<int32_t> ending;
  };

  // Whole blocks, as a server's prefix cache would give each question.
  std::vector<int32_t> shared;
  std::vector<Item> items;
};

// The largest quiz whose prompts have at most `prompt_tokens` tokens, to within
// a few records. `chat_template` is null for a base model.
absl::StatusOr<EncodedQuiz> EncodeQuiz(
    int seed, int prompt_tokens, int questions,
    const model::Tokenizer& tokenizer,
    const model::ChatTemplate* chat_template);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_TASKS_ENCODED_QUIZ_H_
