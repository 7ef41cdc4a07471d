#ifndef PSA_BENCH_EVAL_ENCODED_CASE_H_
#define PSA_BENCH_EVAL_ENCODED_CASE_H_

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "bench/dataset.h"
#include "model/chat_template.h"
#include "model/tokenizer.h"

namespace psa::bench {

// A case as tokens.
struct EncodedCase {
  std::string source;
  // At least two tokens.
  std::vector<int32_t> prompt;
  // What follows the prompt. Empty where the data does not say.
  std::vector<int32_t> continuation;
  std::vector<std::string> answers;
};

struct CaseLimits {
  int cases = 0;
  // Documents are cut so that the whole prompt fits.
  int prompt_tokens = 0;
  int continuation_tokens = 0;
};

// A user's turn, and a reply that has begun with `reply_start`, which may be
// empty. A model that thinks is asked not to. `chat_template` is null for a
// base model.
absl::StatusOr<std::vector<int32_t>> EncodeQuestion(
    const std::string& text, const std::string& reply_start,
    const model::Tokenizer& tokenizer,
    const model::ChatTemplate* chat_template);

// The first cases of `dataset` as tokens. Plain text gives consecutive windows,
// each a prompt and its continuation. Control tokens spelled out in the data
// stay text. `chat_template` is null for a base model.
absl::StatusOr<std::vector<EncodedCase>> EncodeCases(
    const Dataset& dataset, const CaseLimits& limits,
    const model::Tokenizer& tokenizer,
    const model::ChatTemplate* chat_template);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_ENCODED_CASE_H_
