#include "bench/eval/comparison.h"

#include <algorithm>
#include <numeric>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "base/status_macros.h"
#include "bench/eval/scores.h"
#include "bench/statistics.h"

namespace psa::bench {

absl::StatusOr<std::vector<std::vector<EncodedCase>>> EncodeDatasets(
    const model::Model& model, const model::Tokenizer& tokenizer,
    const std::vector<Dataset>& datasets, const EvalOptions& options,
    int max_context) {
  std::unique_ptr<model::ChatTemplate> chat_template;
  std::vector<std::vector<EncodedCase>> plan;
  for (const Dataset& dataset : datasets) {
    if (dataset.task->chat && !chat_template &&
        !model.chat_template().empty()) {
      PSA_ASSIGN_OR_RETURN(
          chat_template,
          model::ChatTemplate::Parse(model.chat_template(), tokenizer));
    }
    const CaseLimits limits{.cases = options.cases,
                            .prompt_tokens = options.context,
                            .continuation_tokens = options.steps};
    PSA_ASSIGN_OR_RETURN(
        plan.emplace_back(),
        EncodeCases(dataset, limits, tokenizer, chat_template.get()));
    const int reply = std::max(
        options.steps, std::min(options.max_tokens, dataset.task->max_tokens));
    for (const EncodedCase& encoded : plan.back()) {
      if (std::ssize(encoded.prompt) + reply > max_context) {
        return absl::OutOfRangeError(absl::StrFormat(
            "%s: a prompt of %d tokens and an answer of %d pass the model's "
            "context of %d; give --context %d or less",
            encoded.source, encoded.prompt.size(), reply, max_context,
            max_context - reply));
      }
    }
  }
  return plan;
}

std::string DescribeCase(const EncodedCase& encoded, int index, int total) {
  return absl::StrFormat("case %d of %d: %s, %d tokens", index + 1, total,
                         encoded.source, encoded.prompt.size());
}

DatasetAccuracy Comparison::Describe(const std::string& name,
                                     std::span<const EncodedCase> cases) const {
  double tokens = 0;
  for (const EncodedCase& encoded : cases) tokens += encoded.prompt.size();
  return {.name = name,
          .metric = task_.metric,
          .cases = static_cast<int>(cases.size()),
          .mean_prompt_tokens = tokens / cases.size(),
          .steps = tallies_.front().steps()};
}

int Comparison::ComparedSteps(const EncodedCase& encoded) const {
  return encoded.continuation.empty() ? options_.steps
                                      : encoded.continuation.size();
}

int Comparison::AnswerTokens(const EncodedCase& encoded) const {
  return encoded.answers.empty()
             ? 0
             : std::min(options_.max_tokens, task_.max_tokens);
}

absl::StatusOr<Comparison::Forks> Comparison::Fork(
    std::span<const Start> starts) {
  Forks forks;
  for (const auto& [prompt, attention] : starts) {
    PSA_ASSIGN_OR_RETURN(forks.emplace_back(),
                         engine_.Fork(*prompt, attention));
  }
  return forks;
}

absl::Status Comparison::Compare(std::span<const Start> starts,
                                 const EncodedCase& encoded,
                                 const OnStep& on_step) {
  PSA_ASSIGN_OR_RETURN(const Forks forks, Fork(starts));
  int32_t token = encoded.prompt.back();
  std::vector<worker::StepInput> inputs;
  for (const std::unique_ptr<worker::Sequence>& fork : forks) {
    inputs.push_back({.sequence = fork.get(),
                      .tokens = {&token, 1},
                      .decode = true,
                      .audit = true});
  }
  for (int step = 0; step < ComparedSteps(encoded); ++step) {
    PSA_ASSIGN_OR_RETURN(const std::span<worker::StepOutput> outputs,
                         engine_.StepAll(inputs));
    const Distribution dense(outputs[0].logits);
    const int32_t dense_choice = Likeliest(outputs[0].logits);
    token = encoded.continuation.empty() ? dense_choice
                                         : encoded.continuation[step];
    for (size_t i = 0; i < outputs.size(); ++i) {
      const Distribution own(outputs[i].logits);
      tallies_[i].AddStep(dense.DivergenceTo(own),
                          Likeliest(outputs[i].logits) == dense_choice,
                          own.LogProbability(token), outputs[i].reads);
    }
    on_step();
  }
  return absl::OkStatus();
}

absl::Status Comparison::Generate(std::span<const Start> starts,
                                  const EncodedCase& encoded,
                                  const OnStep& on_step) {
  const int max_tokens = AnswerTokens(encoded);
  if (max_tokens == 0) return absl::OkStatus();
  PSA_ASSIGN_OR_RETURN(const Forks forks, Fork(starts));
  std::vector<int32_t> last(forks.size(), encoded.prompt.back());
  std::vector<std::string> texts(forks.size());
  std::vector<size_t> running(forks.size());
  std::iota(running.begin(), running.end(), 0);
  for (int step = 0; step < max_tokens && !running.empty(); ++step) {
    std::vector<worker::StepInput> inputs;
    inputs.reserve(running.size());
    for (const size_t i : running) {
      // As in a server, the first token comes from prefill.
      inputs.push_back({.sequence = forks[i].get(),
                        .tokens = {&last[i], 1},
                        .decode = step > 0});
    }
    PSA_ASSIGN_OR_RETURN(const std::span<worker::StepOutput> outputs,
                         engine_.StepAll(inputs));
    const std::vector<size_t> ran = std::exchange(running, {});
    for (size_t place = 0; place < ran.size(); ++place) {
      const size_t i = ran[place];
      last[i] = Likeliest(outputs[place].logits);
      if (Append(last[i], texts[i])) running.push_back(i);
    }
    on_step();
  }
  for (size_t i = 0; i < texts.size(); ++i) {
    tallies_[i].AddAnswer({.source = encoded.source,
                           .text = texts[i],
                           .score = Score(task_, texts[i], encoded.answers)});
  }
  return absl::OkStatus();
}

bool Comparison::Append(int32_t token, std::string& text) const {
  if (tokenizer_.EndsGeneration(token)) return false;
  if (!tokenizer_.IsControl(token)) {
    absl::StrAppend(&text, tokenizer_.Piece(token));
  }
  return !task_.one_line ||
         text.find('\n', text.find_first_not_of('\n')) == std::string::npos;
}

}  // namespace psa::bench
