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

// Where one setting goes on from: a prefilled sequence, and how its forks
// attend.
struct Start {
  const worker::Sequence* prompt;
  AttentionSettings attention;
};

// One prompt, prefilled as each of several settings would have it. Settings
// that prefill alike share a sequence.
class Prompts {
 public:
  // How many prefills the settings need.
  static int Count(std::span<const Setting> settings);

  // `on_step` is told the tokens of each step. `engine` must outlive the
  // result.
  static absl::StatusOr<Prompts> Prefill(
      worker::Engine& engine, std::span<const Setting> settings,
      std::span<const int32_t> tokens, const std::function<void(int)>& on_step);

  // One for each setting.
  std::span<const Start> starts() const { return starts_; }

  // Tells each setting's tally what its prefill took, and what a decode step
  // takes when it runs alone. `token` is the one that follows the prompt.
  absl::Status Time(int32_t token, std::span<Tally> tallies) const;

 private:
  explicit Prompts(worker::Engine& engine) : engine_(&engine) {}

  worker::Engine* engine_;
  std::vector<std::unique_ptr<worker::Sequence>> sequences_;
  std::vector<Start> starts_;
  // For each setting.
  std::vector<double> prefill_seconds_;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_PROMPTS_H_
