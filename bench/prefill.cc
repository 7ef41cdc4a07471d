#include "bench/prefill.h"

#include <algorithm>

#include "base/status_macros.h"

namespace psa::bench {

absl::Status Prefill(worker::Engine& engine, worker::Sequence& sequence,
                     std::span<const int32_t> tokens,
                     const std::function<void(int tokens)>& on_step) {
  while (!tokens.empty()) {
    const int count =
        std::min<int>(tokens.size(), engine.options().max_step_tokens);
    const worker::StepInput input{.sequence = &sequence,
                                  .tokens = tokens.first(count),
                                  .want_logits = false};
    PSA_RETURN_IF_ERROR(engine.StepAll({&input, 1}).status());
    tokens = tokens.subspan(count);
    on_step(count);
  }
  return absl::OkStatus();
}

}  // namespace psa::bench
