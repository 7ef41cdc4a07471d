#include "bench/eval/tasks/quiz_run.h"

#include <algorithm>
#include <string>
#include <utility>

#include "base/status_macros.h"
#include "bench/eval/replies.h"
#include "bench/eval/scores.h"
#include "bench/prefill.h"

namespace psa::bench {

QuizRun::QuizRun(const Engines& engines, const model::Tokenizer& tokenizer,
                 std::span<const Setting> settings)
    : engines_(engines),
      tokenizer_(tokenizer),
      settings_(settings),
      all_(settings.size()) {
  for (const Task& task : QuizTasks()) by_task_[&task].resize(settings.size());
}

absl::Status QuizRun::Run(const EncodedQuiz& quiz,
                          const std::function<void(double)>& on_progress) {
  // Roughly, in prefilled tokens. It only paces the progress bar.
  const double question_cost = 150.0 * settings_.size();
  const double cost = Prompts::Count(engines_, settings_) * quiz.shared.size() +
                      question_cost * quiz.items.size();
  double spent = 0;
  const auto spend = [&](double more) { on_progress((spent += more) / cost); };

  PSA_ASSIGN_OR_RETURN(
      const Prompts prompts,
      Prompts::Prefill(engines_, settings_, quiz.shared, spend));
  PSA_RETURN_IF_ERROR(prompts.Time(quiz.items.front().ending.front(), all_));
  for (std::span rest = quiz.items; !rest.empty();) {
    const auto batch =
        rest.first(std::min<size_t>(rest.size(), kQuestionsAtOnce));
    PSA_RETURN_IF_ERROR(Ask(prompts.starts(), batch));
    rest = rest.subspan(batch.size());
    spend(question_cost * batch.size());
  }
  ++documents_;
  document_tokens_ += quiz.shared.size() + quiz.items.front().ending.size();
  return absl::OkStatus();
}

absl::Status QuizRun::Ask(std::span<const Start> starts,
                          std::span<const EncodedQuiz::Item> items) {
  std::vector<Reply> replies;
  for (const auto& [question, ending] : items) {
    // Settings that share a document's exact prefill share the question's too.
    std::map<const worker::Sequence*, std::unique_ptr<worker::Sequence>> asked;
    for (const auto& [engine, document, attention] : starts) {
      std::unique_ptr<worker::Sequence>& prompt = asked[document];
      if (prompt == nullptr || attention.PrefillsProgressively()) {
        PSA_ASSIGN_OR_RETURN(prompt, engine->Fork(*document, attention));
        PSA_RETURN_IF_ERROR(Prefill(*engine, *prompt,
                                    std::span(ending).first(ending.size() - 1),
                                    [](int) {})
                                .status());
      }
      PSA_ASSIGN_OR_RETURN(auto fork, engine->Fork(*prompt, attention));
      replies.push_back({.engine = engine,
                         .sequence = std::move(fork),
                         .last_token = ending.back(),
                         .max_tokens = question.task->max_tokens,
                         .one_line = question.task->one_line});
    }
  }
  PSA_RETURN_IF_ERROR(WriteReplies(tokenizer_, replies, [] {}));
  for (size_t i = 0; i < replies.size(); ++i) {
    const Question& question = items[i / starts.size()].question;
    const Reply& reply = replies[i];
    const bool scored = question.task->metric != Metric::kLength;
    const Answer answer = {
        .source = question.text,
        .text = reply.text,
        .score = scored ? Score(*question.task, reply.text, {question.answer})
                        : reply.tokens};
    const size_t setting = i % starts.size();
    by_task_[question.task][setting].AddAnswer(answer, reply.reads);
    if (scored) all_[setting].AddAnswer(answer, reply.reads);
  }
  return absl::OkStatus();
}

DatasetAccuracy QuizRun::Describe(absl::string_view name, Metric metric,
                                  std::span<const Tally> tallies) const {
  DatasetAccuracy result = {
      .name = std::string(name),
      .metric = metric,
      .cases = documents_,
      .mean_prompt_tokens = document_tokens_ / documents_};
  for (size_t i = 0; i < tallies.size(); ++i)
    result.rows.push_back(tallies[i].Result(settings_[i]));
  return result;
}

DatasetAccuracy QuizRun::Result() const {
  DatasetAccuracy result = Describe("tasks", Metric::kMixed, all_);
  for (const auto& [task, tallies] : by_task_)
    result.parts.push_back(Describe(task->name, task->metric, tallies));
  return result;
}

}  // namespace psa::bench
