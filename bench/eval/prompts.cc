#include "bench/eval/prompts.h"

#include <algorithm>

#include "base/status_macros.h"
#include "bench/prefill.h"
#include "bench/statistics.h"
#include "bench/stopwatch.h"

namespace psa::bench {
namespace {

constexpr int kTimedSteps = 12;

// The first setting whose prefill serves setting `i`.
size_t FirstAlike(const Engines& engines, std::span<const Setting> settings,
                  size_t i) {
  size_t first = 0;
  while (&engines.Of(first) != &engines.Of(i) ||
         settings[first].PrefillName() != settings[i].PrefillName())
    ++first;
  return first;
}

}  // namespace

absl::StatusOr<std::vector<const worker::StepOutput*>> StepEach(
    std::span<worker::Engine* const> engines,
    std::span<const worker::StepInput> inputs) {
  std::vector<const worker::StepOutput*> outputs(inputs.size());
  for (size_t first = 0; first < inputs.size(); ++first) {
    if (outputs[first] != nullptr) continue;
    std::vector<worker::StepInput> batch;
    for (size_t i = first; i < inputs.size(); ++i) {
      if (engines[i] == engines[first]) batch.push_back(inputs[i]);
    }
    PSA_ASSIGN_OR_RETURN(const auto results, engines[first]->Step(batch));
    auto next = results.begin();
    for (size_t i = first; i < inputs.size(); ++i) {
      if (engines[i] == engines[first]) outputs[i] = &*next++;
    }
  }
  return outputs;
}

int Prompts::Count(const Engines& engines, std::span<const Setting> settings) {
  int count = 0;
  for (size_t i = 0; i < settings.size(); ++i)
    count += FirstAlike(engines, settings, i) == i;
  return count;
}

absl::StatusOr<Prompts> Prompts::Prefill(
    const Engines& engines, std::span<const Setting> settings,
    std::span<const int32_t> tokens, const std::function<void(int)>& on_step) {
  Prompts prompts;
  // For each setting that is the first of its kind of prefill.
  std::vector<const worker::Sequence*> shared(settings.size());
  std::vector<double> shared_seconds(settings.size());
  for (size_t i = 0; i < settings.size(); ++i) {
    worker::Engine& engine = engines.Of(i);
    const AttentionSettings attention = settings[i].ForPrompt(tokens.size());
    const size_t own = attention.PrefillsProgressively()
                           ? tokens.size() % kernels::kBlockTokens
                           : 0;
    const size_t first = FirstAlike(engines, settings, i);
    if (first == i) {
      PSA_ASSIGN_OR_RETURN(auto sequence, engine.NewSequence(attention));
      const Stopwatch watch;
      PSA_RETURN_IF_ERROR(bench::Prefill(engine, *sequence,
                                         tokens.first(tokens.size() - own),
                                         on_step)
                              .status());
      shared_seconds[i] = watch.Seconds();
      shared[i] = prompts.sequences_.emplace_back(std::move(sequence)).get();
    }
    prompts.prefill_seconds_.push_back(shared_seconds[first]);
    Start& start =
        prompts.starts_.emplace_back(Start{&engine, shared[first], attention});
    if (own == 0) continue;
    PSA_ASSIGN_OR_RETURN(auto fork, start.Fork());
    const Stopwatch watch;
    PSA_RETURN_IF_ERROR(
        bench::Prefill(engine, *fork, tokens.last(own), [](int) {}).status());
    prompts.prefill_seconds_.back() += watch.Seconds();
    start.prompt = prompts.sequences_.emplace_back(std::move(fork)).get();
  }
  return prompts;
}

absl::Status Prompts::Time(int32_t token, std::span<Tally> tallies) const {
  std::vector<std::unique_ptr<worker::Sequence>> forks;
  for (size_t i = 0; i < starts_.size(); ++i) {
    PSA_ASSIGN_OR_RETURN(forks.emplace_back(), starts_[i].Fork());
    tallies[i].AddPrefill(forks[i]->length(), prefill_seconds_[i]);
  }
  // The settings take turns, so that a change in the machine's speed falls on
  // all alike.
  std::vector<int32_t> next(forks.size(), token);
  const int room =
      starts_[0].engine->options().max_context - forks.front()->length();
  for (int step = 0; step < std::min(kTimedSteps, room); ++step) {
    for (size_t i = 0; i < forks.size(); ++i) {
      const worker::StepInput input = {
          .sequence = forks[i].get(), .tokens = {&next[i], 1}, .decode = true};
      const Stopwatch watch;
      PSA_ASSIGN_OR_RETURN(const auto outputs,
                           starts_[i].engine->Step({&input, 1}));
      tallies[i].AddTimedStep(watch.Seconds());
      next[i] = Likeliest(outputs[0].logits);
    }
  }
  return absl::OkStatus();
}

}  // namespace psa::bench
