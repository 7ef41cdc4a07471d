#ifndef PSA_BENCH_EVAL_PROMPTS_H_
#define PSA_BENCH_EVAL_PROMPTS_H_

#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "bench/eval/tally.h"
#include "bench/setting.h"
#include "worker/engine/engine.h"

namespace psa::bench {

// The first setting, which is dense, may have an engine of its own.
struct Engines {
  worker::Engine& Of(size_t setting) const {
    return setting == 0 ? dense : others;
  }

  worker::Engine& dense;
  worker::Engine& others;
};

// Where one setting goes on from: a prefilled sequence, and how its forks
// attend.
struct Start {
  absl::StatusOr<std::unique_ptr<worker::Sequence>> Fork() const {
    return engine->Fork(*prompt, attention);
  }

  worker::Engine* engine;
  const worker::Sequence* prompt;
  AttentionSettings attention;
};

// Runs one step on each of `engines`, with the inputs of the same index. The
// outputs last until that engine's next step.
absl::StatusOr<std::vector<const worker::StepOutput*>> StepEach(
    std::span<worker::Engine* const> engines,
    std::span<const worker::StepInput> inputs);

// One prompt, prefilled as each of several settings would have it. Settings
// that prefill alike on one engine share a sequence. Under progressive prefill,
// they share only its whole blocks, since the tokens after those follow the
// rule of decode.
class Prompts {
 public:
  // How many prefills the settings need.
  static int Count(const Engines& engines, std::span<const Setting> settings);

  // `on_step` is told the tokens of each step. The engines must outlive the
  // result.
  static absl::StatusOr<Prompts> Prefill(
      const Engines& engines, std::span<const Setting> settings,
      std::span<const int32_t> tokens, const std::function<void(int)>& on_step);

  // One for each setting.
  std::span<const Start> starts() const { return starts_; }

  // Tells each setting's tally what its prefill took, and what a decode step
  // takes when it runs alone. `token` is the one that follows the prompt.
  absl::Status Time(int32_t token, std::span<Tally> tallies) const;

 private:
  Prompts() = default;

  std::vector<std::unique_ptr<worker::Sequence>> sequences_;
  std::vector<Start> starts_;
  // For each setting.
  std::vector<double> prefill_seconds_;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_PROMPTS_H_
