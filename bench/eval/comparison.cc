#include "bench/eval/comparison.h"

#include <algorithm>
#include <utility>

#include "absl/strings/str_format.h"
#include "base/status_macros.h"
#include "bench/eval/replies.h"
#include "bench/eval/scores.h"
#include "bench/statistics.h"

namespace psa::bench {

absl::StatusOr<std::unique_ptr<model::ChatTemplate>> ChatTemplateOf(
    const model::Model& model, const model::Tokenizer& tokenizer) {
  if (model.chat_template().empty()) return nullptr;
  return model::ChatTemplate::Parse(model.chat_template(), tokenizer);
}

absl::Status CheckContext(absl::string_view source, int prompt_tokens,
                          int reply_tokens, int max_context) {
  if (prompt_tokens + reply_tokens <= max_context) return absl::OkStatus();
  return absl::OutOfRangeError(absl::StrFormat(
      "%s: a prompt of %d tokens and an answer of %d pass the model's "
      "context of %d; give --context %d or less",
      source, prompt_tokens, reply_tokens, max_context,
      max_context - reply_tokens));
}

absl::StatusOr<std::vector<std::vector<EncodedCase>>> EncodeDatasets(
    const model::Model& model, const model::Tokenizer& tokenizer,
    const std::vector<Dataset>& datasets, const EvalOptions& options,
    int max_context) {
  std::unique_ptr<model::ChatTemplate> chat_template;
  std::vector<std::vector<EncodedCase>> plan;
  for (const Dataset& dataset : datasets) {
    if (dataset.task->chat && !chat_template) {
      PSA_ASSIGN_OR_RETURN(chat_template, ChatTemplateOf(model, tokenizer));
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
      PSA_RETURN_IF_ERROR(CheckContext(encoded.source, encoded.prompt.size(),
                                       reply, max_context));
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

absl::Status Comparison::Compare(std::span<const Start> starts,
                                 const EncodedCase& encoded,
                                 const OnStep& on_step) {
  int32_t token = encoded.prompt.back();
  std::vector<worker::StepInput> inputs;
  std::vector<worker::Engine*> engines;
  std::vector<std::unique_ptr<worker::Sequence>> forks;
  for (const Start& start : starts) {
    PSA_ASSIGN_OR_RETURN(forks.emplace_back(), start.Fork());
    engines.push_back(start.engine);
    inputs.push_back({.sequence = forks.back().get(),
                      .tokens = {&token, 1},
                      .decode = true,
                      .audit = true});
  }
  for (int step = 0; step < ComparedSteps(encoded); ++step) {
    PSA_ASSIGN_OR_RETURN(const auto outputs, StepEach(engines, inputs));
    const Distribution dense(outputs[0]->logits);
    const int32_t dense_choice = Likeliest(outputs[0]->logits);
    token = encoded.continuation.empty() ? dense_choice
                                         : encoded.continuation[step];
    for (size_t i = 0; i < outputs.size(); ++i) {
      const Distribution own(outputs[i]->logits);
      tallies_[i].AddStep(dense.DivergenceTo(own),
                          Likeliest(outputs[i]->logits) == dense_choice,
                          own.LogProbability(token), outputs[i]->reads);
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
  std::vector<Reply> replies;
  for (const Start& start : starts) {
    PSA_ASSIGN_OR_RETURN(auto fork, start.Fork());
    replies.push_back({.engine = start.engine,
                       .sequence = std::move(fork),
                       .last_token = encoded.prompt.back(),
                       .max_tokens = max_tokens,
                       .one_line = task_.one_line});
  }
  PSA_RETURN_IF_ERROR(WriteReplies(tokenizer_, replies, on_step));
  for (size_t i = 0; i < replies.size(); ++i) {
    const std::string& text = replies[i].text;
    tallies_[i].AddAnswer({.source = encoded.source,
                           .text = text,
                           .score = Score(task_, text, encoded.answers)});
  }
  return absl::OkStatus();
}

}  // namespace psa::bench
