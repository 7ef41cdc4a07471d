#include "bench/eval/evaluator.h"

#include <algorithm>
#include <memory>
#include <utility>

#include "absl/strings/str_format.h"
#include "base/status_macros.h"
#include "bench/eval/comparison.h"
#include "bench/eval/eval_engine.h"
#include "bench/eval/prompts.h"
#include "bench/eval/tasks/quiz_run.h"

namespace psa::bench {
namespace {

// `on_progress` is told the share that is done.
absl::Status RunCase(const Engines& engines, const EvalOptions& options,
                     const EncodedCase& encoded, Comparison& comparison,
                     const std::function<void(double)>& on_progress) {
  // Roughly, in prefilled tokens. It only paces the progress bar.
  const double step_cost = 5.0 * options.settings.size();
  const double cost =
      Prompts::Count(engines, options.settings) * encoded.prompt.size() +
      step_cost * (comparison.ComparedSteps(encoded) +
                   comparison.AnswerTokens(encoded));
  double spent = 0;
  const auto spend = [&](double more) { on_progress((spent += more) / cost); };
  const auto on_step = [&] { spend(step_cost); };

  PSA_ASSIGN_OR_RETURN(const Prompts prompts,
                       Prompts::Prefill(engines, options.settings,
                                        Comparison::StartOf(encoded), spend));
  PSA_RETURN_IF_ERROR(
      prompts.Time(encoded.prompt.back(), comparison.tallies()));
  PSA_RETURN_IF_ERROR(comparison.Compare(prompts.starts(), encoded, on_step));
  return comparison.Generate(prompts.starts(), encoded, on_step);
}

absl::StatusOr<std::vector<EncodedQuiz>> EncodeQuizzes(
    const model::Model& model, const model::Tokenizer& tokenizer,
    const EvalOptions& options, int max_context) {
  std::vector<EncodedQuiz> quizzes;
  if (options.quizzes == 0) return quizzes;
  const int reply =
      std::ranges::max(QuizTasks(), {}, &Task::max_tokens).max_tokens;
  PSA_RETURN_IF_ERROR(
      CheckContext("--tasks", options.context, reply, max_context));
  PSA_ASSIGN_OR_RETURN(const auto chat_template,
                       ChatTemplateOf(model, tokenizer));
  for (int seed = 0; seed < options.quizzes; ++seed) {
    PSA_ASSIGN_OR_RETURN(quizzes.emplace_back(),
                         EncodeQuiz(seed, options.context, options.questions,
                                    tokenizer, chat_template.get()));
  }
  return quizzes;
}

}  // namespace

absl::StatusOr<Evaluation> Evaluate(const model::Model& model,
                                    worker::EngineOptions engine_options,
                                    const std::vector<Dataset>& datasets,
                                    const EvalOptions& options,
                                    const OnProgress& on_progress) {
  const int ways = options.settings.size();
  const int batch =
      ways * (options.quizzes > 0 ? QuizRun::kQuestionsAtOnce : 1);
  PSA_ASSIGN_OR_RETURN(
      const EvalEngine made,
      EvalEngine::Create(model, engine_options, options, batch));
  const auto& [tokenizer, link, engine] = made;
  EvalEngine dense;
  if (!options.dense_kv_type.empty() &&
      options.dense_kv_type != engine->options().kv_type) {
    engine_options.kv_type = options.dense_kv_type;
    PSA_ASSIGN_OR_RETURN(
        dense, EvalEngine::Create(model, engine_options, options, batch));
  }
  const Engines engines = {dense.engine ? *dense.engine : *engine, *engine};
  const int max_context = std::min(engine->options().max_context,
                                   engines.dense.options().max_context);
  PSA_ASSIGN_OR_RETURN(
      const auto plan,
      EncodeDatasets(model, *tokenizer, datasets, options, max_context));
  PSA_ASSIGN_OR_RETURN(const auto quizzes,
                       EncodeQuizzes(model, *tokenizer, options, max_context));
  int total = quizzes.size(), done = 0;
  for (const std::vector<EncodedCase>& cases : plan) total += cases.size();
  std::string stage;
  const auto show = [&](double share) {
    on_progress(stage, (done + share) / total);
  };

  Evaluation evaluation{
      .model = model.name(),
      .device = engine->device(),
      .kv_type = engine->options().kv_type,
      .dense_kv_type = engines.dense.options().kv_type,
      .own_setting = SettingOfFlags(engine->options().attention).Name()};
  for (size_t d = 0; d < datasets.size(); ++d) {
    Comparison run(*tokenizer, options, *datasets[d].task, ways);
    for (const EncodedCase& encoded : plan[d]) {
      stage = DescribeCase(encoded, done, total);
      PSA_RETURN_IF_ERROR(RunCase(engines, options, encoded, run, show));
      ++done;
    }
    DatasetAccuracy result = run.Describe(datasets[d].name, plan[d]);
    for (int i = 0; i < ways; ++i) {
      result.rows.push_back(run.tallies()[i].Result(options.settings[i]));
    }
    evaluation.datasets.push_back(std::move(result));
  }
  if (quizzes.empty()) return evaluation;

  QuizRun run(engines, *tokenizer, options.settings);
  for (const EncodedQuiz& quiz : quizzes) {
    stage =
        absl::StrFormat("case %d of %d: %d questions about %d tokens", done + 1,
                        total, quiz.items.size(), quiz.shared.size());
    PSA_RETURN_IF_ERROR(run.Run(quiz, show));
    ++done;
  }
  evaluation.datasets.push_back(run.Result());
  return evaluation;
}

}  // namespace psa::bench
