#include "bench/prefill.h"

#include <algorithm>

#include "base/status_macros.h"
#include "kernels/kv/kv_block.h"

namespace psa::bench {

absl::StatusOr<worker::PrefillWork> Prefill(
    worker::Engine& engine, worker::Sequence& sequence,
    std::span<const int32_t> tokens,
    const std::function<void(int tokens)>& on_step,
    const worker::LogitsSink& each_logits) {
  worker::PrefillWork work;
  for (int done = 0; done < std::ssize(tokens);) {
    int count =
        std::min<int>(tokens.size() - done, engine.options().max_step_tokens);
    // A block that two steps fill is not prefilled progressively.
    const int excess = (sequence.length() + count) % kernels::kBlockTokens;
    if (done + count < std::ssize(tokens) && excess < count) count -= excess;
    worker::StepInput input{.sequence = &sequence,
                            .tokens = tokens.subspan(done, count),
                            .logit_rows = 0};
    if (each_logits) {
      input.each_logits = [&](int token, std::span<const float> logits) {
        each_logits(done + token, logits);
      };
    }
    PSA_ASSIGN_OR_RETURN(const auto outputs, engine.Step({&input, 1}));
    work += outputs[0].prefill;
    done += count;
    on_step(count);
  }
  return work;
}

absl::StatusOr<std::unique_ptr<worker::Sequence>> PrefillSharing(
    worker::Engine& engine, std::span<const int32_t> prompt,
    const std::function<void(int length)>& on_step) {
  PSA_ASSIGN_OR_RETURN(
      std::unique_ptr<worker::Sequence> sequence,
      engine.NewSharingSequence(engine.options().attention, "", prompt));
  const auto report = [&](int /*tokens*/) { on_step(sequence->length()); };
  report(0);
  PSA_RETURN_IF_ERROR(
      Prefill(engine, *sequence, prompt.subspan(sequence->length()), report)
          .status());
  return sequence;
}

}  // namespace psa::bench
