#ifndef PSA_BENCH_PREFILL_H_
#define PSA_BENCH_PREFILL_H_

#include <cstdint>
#include <functional>
#include <memory>
#include <span>

#include "absl/status/statusor.h"
#include "worker/engine/engine.h"

namespace psa::bench {

// Appends `tokens` to `sequence` in the engine's largest steps, as a server
// would. `on_step` is told the tokens of each. `each_logits` counts from the
// first of `tokens`.
absl::StatusOr<worker::PrefillWork> Prefill(
    worker::Engine& engine, worker::Sequence& sequence,
    std::span<const int32_t> tokens,
    const std::function<void(int tokens)>& on_step,
    const worker::LogitsSink& each_logits = nullptr);

// Starts a sequence that has `prompt`, as a server would: from its cached
// prefix, and with the summaries that the engine's attention needs. `on_step`
// is told the sequence's length, first of all with only that prefix.
absl::StatusOr<std::unique_ptr<worker::Sequence>> PrefillSharing(
    worker::Engine& engine, std::span<const int32_t> prompt,
    const std::function<void(int length)>& on_step);

}  // namespace psa::bench

#endif  // PSA_BENCH_PREFILL_H_
