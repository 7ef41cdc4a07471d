#include "bench/eval/evaluator.h"

#include <algorithm>
#include <memory>
#include <numeric>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "base/status_macros.h"
#include "bench/eval/encoded_case.h"
#include "bench/eval/scores.h"
#include "bench/eval/tally.h"
#include "bench/prefill.h"
#include "bench/statistics.h"
#include "worker/engine/engine.h"

namespace psa::bench {
namespace {

using Forks = std::vector<std::unique_ptr<worker::Sequence>>;

// Runs the cases of one dataset under every setting.
class DatasetRun {
 public:
  DatasetRun(worker::Engine& engine, const model::Tokenizer& tokenizer,
             const EvalOptions& options, const Task& task)
      : engine_(engine),
        tokenizer_(tokenizer),
        options_(options),
        task_(task),
        tallies_(options.settings.size()) {}

  // `on_progress` is told the share of this encoded that is done.
  absl::Status Run(const EncodedCase& encoded,
                   const std::function<void(double)>& on_progress) {
    const int steps = encoded.continuation.empty()
                          ? options_.steps
                          : encoded.continuation.size();
    const int answer_tokens =
        encoded.answers.empty()
            ? 0
            : std::min(options_.max_tokens, task_.max_tokens);
    // Roughly, in prefilled tokens. It only paces the progress bar.
    const double step_cost = 5.0 * options_.settings.size();
    const double cost =
        encoded.prompt.size() + step_cost * (steps + answer_tokens);
    double spent = 0;
    const auto spend = [&](double more) {
      on_progress((spent += more) / cost);
    };
    const auto on_step = [&] { spend(step_cost); };

    // The last token is left for the forks, so that each gives its own logits.
    PSA_ASSIGN_OR_RETURN(const std::unique_ptr<worker::Sequence> prompt,
                         engine_.NewSequence(options_.settings[0].attention));
    PSA_RETURN_IF_ERROR(Prefill(
        engine_, *prompt,
        std::span(encoded.prompt).first(encoded.prompt.size() - 1), spend));
    PSA_RETURN_IF_ERROR(Compare(*prompt, encoded, steps, on_step));
    if (answer_tokens == 0) return absl::OkStatus();
    return Generate(*prompt, encoded, answer_tokens, on_step);
  }

  const std::vector<Tally>& tallies() const { return tallies_; }

 private:
  absl::StatusOr<Forks> ForkEachSetting(const worker::Sequence& prompt) {
    Forks forks;
    for (const Setting& setting : options_.settings) {
      PSA_ASSIGN_OR_RETURN(
          forks.emplace_back(),
          engine_.Fork(prompt, setting.ForPrompt(prompt.length())));
    }
    return forks;
  }

  // Feeds every setting the same tokens: the data's, or else dense's likeliest.
  absl::Status Compare(const worker::Sequence& prompt,
                       const EncodedCase& encoded, int steps,
                       const std::function<void()>& on_step) {
    PSA_ASSIGN_OR_RETURN(const Forks forks, ForkEachSetting(prompt));
    int32_t token = encoded.prompt.back();
    std::vector<worker::StepInput> inputs;
    for (const std::unique_ptr<worker::Sequence>& fork : forks) {
      inputs.push_back({.sequence = fork.get(),
                        .tokens = {&token, 1},
                        .decode = true,
                        .audit = true});
    }
    for (int step = 0; step < steps; ++step) {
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

  // Lets every setting answer greedily by itself.
  absl::Status Generate(const worker::Sequence& prompt,
                        const EncodedCase& encoded, int max_tokens,
                        const std::function<void()>& on_step) {
    PSA_ASSIGN_OR_RETURN(const Forks forks, ForkEachSetting(prompt));
    std::vector<int32_t> last(forks.size(), encoded.prompt.back());
    std::vector<std::string> texts(forks.size());
    std::vector<size_t> running(forks.size());
    std::iota(running.begin(), running.end(), 0);
    for (int step = 0; step < max_tokens && !running.empty(); ++step) {
      std::vector<worker::StepInput> inputs;
      inputs.reserve(running.size());
      for (const size_t i : running) {
        // As in a server, the first token comes from exact prefill.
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

  // Returns whether the answer goes on.
  bool Append(int32_t token, std::string& text) const {
    if (tokenizer_.EndsGeneration(token)) return false;
    if (!tokenizer_.IsControl(token)) {
      absl::StrAppend(&text, tokenizer_.Piece(token));
    }
    return !task_.one_line ||
           text.find('\n', text.find_first_not_of('\n')) == std::string::npos;
  }

  worker::Engine& engine_;
  const model::Tokenizer& tokenizer_;
  const EvalOptions& options_;
  const Task& task_;
  std::vector<Tally> tallies_;
};

// The cases of each dataset.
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
    DatasetAccuracy result{.name = datasets[d].name,
                           .metric = datasets[d].task->metric,
                           .cases = static_cast<int>(plan[d].size())};
    DatasetRun run(*engine, *tokenizer, options, *datasets[d].task);
    for (const EncodedCase& encoded : plan[d]) {
      const std::string stage =
          absl::StrFormat("case %d of %d: %s, %d tokens", done + 1, total,
                          encoded.source, encoded.prompt.size());
      PSA_RETURN_IF_ERROR(run.Run(encoded, [&](double share) {
        on_progress(stage, (done + share) / total);
      }));
      ++done;
      result.mean_prompt_tokens += encoded.prompt.size();
    }
    result.mean_prompt_tokens /= result.cases;
    result.steps = run.tallies().front().steps();
    for (int i = 0; i < batch; ++i) {
      result.rows.push_back(run.tallies()[i].Result(options.settings[i]));
    }
    evaluation.datasets.push_back(std::move(result));
  }
  return evaluation;
}

}  // namespace psa::bench
