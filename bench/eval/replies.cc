#include "bench/eval/replies.h"

#include <utility>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "bench/eval/prompts.h"
#include "bench/statistics.h"

namespace psa::bench {
namespace {

// Returns whether the reply goes on.
bool Append(const model::Tokenizer& tokenizer, const worker::StepOutput& output,
            Reply& reply) {
  reply.reads.insert(reply.reads.end(), output.reads.begin(),
                     output.reads.end());
  const int32_t token = reply.last_token = Likeliest(output.logits);
  if (tokenizer.EndsGeneration(token)) return false;
  std::string& text = reply.text;
  if (!tokenizer.IsControl(token))
    absl::StrAppend(&text, tokenizer.Piece(token));
  const bool line_ended =
      text.find('\n', text.find_first_not_of('\n')) != std::string::npos;
  return ++reply.tokens < reply.max_tokens && !(reply.one_line && line_ended);
}

}  // namespace

absl::Status WriteReplies(const model::Tokenizer& tokenizer,
                          std::span<Reply> replies,
                          const std::function<void()>& on_step) {
  std::vector<Reply*> running;
  for (Reply& reply : replies) running.push_back(&reply);
  while (!running.empty()) {
    std::vector<worker::StepInput> inputs;
    std::vector<worker::Engine*> engines;
    for (const Reply* reply : running) {
      engines.push_back(reply->engine);
      // As in a server, the first token comes from prefill.
      inputs.push_back({.sequence = reply->sequence.get(),
                        .tokens = {&reply->last_token, 1},
                        .decode = reply->tokens > 0});
    }
    PSA_ASSIGN_OR_RETURN(const auto outputs, StepEach(engines, inputs));
    const std::vector<Reply*> ran = std::exchange(running, {});
    for (size_t i = 0; i < ran.size(); ++i) {
      if (Append(tokenizer, *outputs[i], *ran[i])) running.push_back(ran[i]);
    }
    on_step();
  }
  return absl::OkStatus();
}

}  // namespace psa::bench
