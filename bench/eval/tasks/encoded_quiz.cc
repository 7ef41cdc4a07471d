#include "bench/eval/tasks/encoded_quiz.h"

#include <algorithm>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "bench/eval/encoded_case.h"
#include "kernels/kv/kv_block.h"

namespace psa::bench {
namespace {

using Tokens = std::vector<int32_t>;

// No tokenizer spends fewer on a locker, its owner and a note.
constexpr int kFewestTokensInRecord = 32;

// Shortens `encoded.shared` to `length`, and gives the rest to each ending.
void ShareOnly(size_t length, EncodedQuiz& encoded) {
  for (EncodedQuiz::Item& item : encoded.items) {
    item.ending.insert(item.ending.begin(), encoded.shared.begin() + length,
                       encoded.shared.end());
  }
  encoded.shared.resize(length);
}

}  // namespace

absl::StatusOr<EncodedQuiz> EncodeQuiz(
    int seed, int prompt_tokens, int questions,
    const model::Tokenizer& tokenizer,
    const model::ChatTemplate* chat_template) {
  for (int records = prompt_tokens / kFewestTokensInRecord; records > 0;) {
    const Quiz quiz = MakeQuiz(seed, records, questions);
    EncodedQuiz encoded;
    int64_t length = 0;
    for (const Question& question : quiz.questions) {
      PSA_ASSIGN_OR_RETURN(
          const Tokens prompt,
          EncodeQuestion(absl::StrCat(quiz.document, "\n\n", question.text),
                         question.reply_start, tokenizer, chat_template));
      length = std::ssize(prompt);
      if (length > prompt_tokens) break;
      if (encoded.items.empty()) encoded.shared = prompt;
      const size_t common =
          std::ranges::mismatch(prompt, encoded.shared).in1 - prompt.begin();
      ShareOnly(std::min(common, prompt.size() - 1) / kernels::kBlockTokens *
                    kernels::kBlockTokens,
                encoded);
      encoded.items.push_back(
          {question, {prompt.begin() + encoded.shared.size(), prompt.end()}});
    }
    if (length <= prompt_tokens) return encoded;
    records = int64_t{records} * prompt_tokens / length;
  }
  return absl::InvalidArgumentError(
      absl::StrCat("a context of ", prompt_tokens,
                   " tokens leaves no room for the tasks' document"));
}

}  // namespace psa::bench
