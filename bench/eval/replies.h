#ifndef PSA_BENCH_EVAL_REPLIES_H_
#define PSA_BENCH_EVAL_REPLIES_H_

#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "model/tokenizer.h"
#include "worker/engine/engine.h"

namespace psa::bench {

struct Reply {
  worker::Engine* engine = nullptr;
  // At first it holds all of the prompt but `last_token`.
  std::unique_ptr<worker::Sequence> sequence;
  int32_t last_token = 0;
  // At least 1.
  int max_tokens = 1;
  // Whether the reply ends with its first line.
  bool one_line = false;

  std::string text;
  // How many were written, not counting an end token.
  int tokens = 0;
  // Those of all its decode steps.
  std::vector<worker::LayerReads> reads;
};

// Writes the replies greedily, in one batch for each engine.
absl::Status WriteReplies(const model::Tokenizer& tokenizer,
                          std::span<Reply> replies,
                          const std::function<void()>& on_step);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_REPLIES_H_
