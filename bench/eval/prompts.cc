#include "bench/eval/prompts.h"

#include <algorithm>
#include <set>

#include "base/status_macros.h"
#include "bench/prefill.h"
#include "bench/statistics.h"
#include "bench/stopwatch.h"

namespace psa::bench {
namespace {

constexpr int kTimedSteps = 12;

}  // namespace

int Prompts::Count(std::span<const Setting> settings) {
  std::set<std::string> prefills;
  for (const Setting& setting : settings)
    prefills.insert(setting.PrefillName());
  return prefills.size();
}

absl::StatusOr<Prompts> Prompts::Prefill(
    worker::Engine& engine, std::span<const Setting> settings,
    std::span<const int32_t> tokens, const std::function<void(int)>& on_step) {
  Prompts prompts(engine);
  for (size_t i = 0; i < settings.size(); ++i) {
    const AttentionSettings attention = settings[i].ForPrompt(tokens.size());
    const size_t first = std::ranges::find(settings, settings[i].PrefillName(),
                                           &Setting::PrefillName) -
                         settings.begin();
    if (first < i) {
      prompts.starts_.push_back({prompts.starts_[first].prompt, attention});
      prompts.prefill_seconds_.push_back(prompts.prefill_seconds_[first]);
      continue;
    }
    PSA_ASSIGN_OR_RETURN(prompts.sequences_.emplace_back(),
                         engine.NewSequence(attention));
    worker::Sequence& sequence = *prompts.sequences_.back();
    const Stopwatch watch;
    PSA_RETURN_IF_ERROR(
        bench::Prefill(engine, sequence, tokens, on_step).status());
    prompts.prefill_seconds_.push_back(watch.Seconds());
    prompts.starts_.push_back({&sequence, attention});
  }
  return prompts;
}

absl::Status Prompts::Time(int32_t token, std::span<Tally> tallies) const {
  std::vector<std::unique_ptr<worker::Sequence>> forks;
  for (size_t i = 0; i < starts_.size(); ++i) {
    const auto& [prompt, attention] = starts_[i];
    PSA_ASSIGN_OR_RETURN(forks.emplace_back(),
                         engine_->Fork(*prompt, attention));
    tallies[i].AddPrefill(prompt->length(), prefill_seconds_[i]);
  }
  // The settings take turns, so that a change in the machine's speed falls on
  // all alike.
  std::vector<int32_t> next(forks.size(), token);
  const int room = engine_->options().max_context - forks.front()->length();
  for (int step = 0; step < std::min(kTimedSteps, room); ++step) {
    for (size_t i = 0; i < forks.size(); ++i) {
      const worker::StepInput input = {
          .sequence = forks[i].get(), .tokens = {&next[i], 1}, .decode = true};
      const Stopwatch watch;
      PSA_ASSIGN_OR_RETURN(const auto outputs, engine_->Step({&input, 1}));
      tallies[i].AddTimedStep(watch.Seconds());
      next[i] = Likeliest(outputs[0].logits);
    }
  }
  return absl::OkStatus();
}

}  // namespace psa::bench
