#include "bench/eval/evaluator.h"

#include <memory>
#include <utility>

#include "base/status_macros.h"
#include "bench/eval/comparison.h"
#include "bench/prefill.h"

namespace psa::bench {
namespace {

// Prefills a case once, and runs every setting from there. `on_progress` is
// told the share that is done.
absl::Status RunCase(worker::Engine& engine, const EvalOptions& options,
                     const EncodedCase& encoded, Comparison& comparison,
                     const std::function<void(double)>& on_progress) {
  // Roughly, in prefilled tokens. It only paces the progress bar.
  const double step_cost = 5.0 * options.settings.size();
  const double cost =
      encoded.prompt.size() + step_cost * (comparison.ComparedSteps(encoded) +
                                           comparison.AnswerTokens(encoded));
  double spent = 0;
  const auto spend = [&](double more) { on_progress((spent += more) / cost); };
  const auto on_step = [&] { spend(step_cost); };

  PSA_ASSIGN_OR_RETURN(const std::unique_ptr<worker::Sequence> prompt,
                       engine.NewSequence(options.settings[0].attention));
  PSA_RETURN_IF_ERROR(
      Prefill(engine, *prompt, Comparison::StartOf(encoded), spend).status());
  std::vector<Comparison::Start> starts;
  starts.reserve(options.settings.size());
  for (const Setting& setting : options.settings)
    starts.push_back({prompt.get(), setting.ForPrompt(prompt->length())});
  PSA_RETURN_IF_ERROR(comparison.Compare(starts, encoded, on_step));
  return comparison.Generate(starts, encoded, on_step);
}

}  // namespace

absl::StatusOr<Evaluation> Evaluate(const model::Model& model,
                                    worker::EngineOptions engine_options,
                                    const std::vector<Dataset>& datasets,
                                    const EvalOptions& options,
                                    const OnProgress& on_progress) {
  const int batch = options.settings.size();
  engine_options.AllowBatch(batch);
  PSA_ASSIGN_OR_RETURN(const auto tokenizer, model.LoadTokenizer());
  PSA_ASSIGN_OR_RETURN(const auto engine,
                       worker::Engine::Create(model, engine_options));
  PSA_ASSIGN_OR_RETURN(const auto plan,
                       EncodeDatasets(model, *tokenizer, datasets, options,
                                      engine->options().max_context));
  int total = 0;
  for (const std::vector<EncodedCase>& cases : plan) total += cases.size();

  Evaluation evaluation{.model = model.name(),
                        .device = engine->device(),
                        .kv_type = engine->options().kv_type};
  int done = 0;
  for (size_t d = 0; d < datasets.size(); ++d) {
    Comparison run(*engine, *tokenizer, options, *datasets[d].task, batch);
    for (const EncodedCase& encoded : plan[d]) {
      const std::string stage = DescribeCase(encoded, done, total);
      PSA_RETURN_IF_ERROR(RunCase(
          *engine, options, encoded, run,
          [&](double share) { on_progress(stage, (done + share) / total); }));
      ++done;
    }
    DatasetAccuracy result = run.Describe(datasets[d].name, plan[d]);
    for (int i = 0; i < batch; ++i) {
      result.rows.push_back(run.tallies()[i].Result(options.settings[i]));
    }
    evaluation.datasets.push_back(std::move(result));
  }
  return evaluation;
}

}  // namespace psa::bench
