#include <iostream>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/status_macros.h"
#include "base/text/output_file.h"
#include "bench/eval/accuracy_output.h"
#include "bench/eval/evaluator.h"
#include "bench/eval/html_report.h"
#include "bench/eval/prefill_output.h"
#include "bench/eval/tasks/passkey.h"
#include "cli/commands/commands.h"
#include "cli/flags/engine_flags.h"
#include "cli/flags/flag_bounds.h"
#include "cli/flags/store_flags.h"
#include "cli/output/console.h"

namespace psa::cli {
namespace {

struct EvalFlags {
  EngineFlags engine;
  bench::EvalOptions options;
  std::vector<std::string> data;
  bool passkey = false;
  bool tasks = false;
  // Unset for the usual number, which is lower for the tasks.
  std::optional<int> cases;
  ByteSize pool_size;
  std::vector<std::string> settings;
  std::vector<std::string> prefill_thresholds;
  std::optional<double> target;
  std::string report;
  bool json = false;
};

bench::EvalOptions OptionsOf(const EvalFlags& flags) {
  bench::EvalOptions options = flags.options;
  options.cases = flags.cases.value_or(options.cases);
  // A generated document has many questions, so one is enough to begin with.
  if (flags.tasks) options.quizzes = flags.cases.value_or(1);
  options.pool_bytes = flags.pool_size.bytes;
  return options;
}

absl::Status Check(const EvalFlags& flags) {
  if (flags.data.empty() && !flags.passkey && !flags.tasks) {
    return absl::InvalidArgumentError(
        "give --data FILE (QMSum or LongBench JSONL, or any text), --tasks or "
        "--passkey");
  }
  if (!flags.prefill_thresholds.empty() &&
      (flags.tasks || !flags.settings.empty() || flags.target ||
       !flags.report.empty() || !flags.options.dense_kv_type.empty())) {
    return absl::InvalidArgumentError(
        "--prefill-thresholds compares prefills, and so does not go with "
        "--tasks, --settings, --target, --report or --dense-kv-type");
  }
  if (const std::string& type = flags.options.dense_kv_type; !type.empty())
    PSA_RETURN_IF_ERROR(
        worker::ParseKvTypeFlag("--dense-kv-type", type).status());
  PSA_RETURN_IF_ERROR(CheckSize("--pool-size", flags.pool_size));
  const bench::EvalOptions options = OptionsOf(flags);
  return CheckBounds(
      {{"cases", 1.0 * options.cases, 1, 10000},
       {"context", 1.0 * options.context, 16, worker::kLongestContext},
       {"steps", 1.0 * options.steps, 1, 4096},
       {"max-tokens", 1.0 * options.max_tokens, 0, 4096},
       {"questions", 1.0 * options.questions, 1, 1024},
       {"target", flags.target.value_or(1), 0.01, 1}});
}

absl::StatusOr<std::vector<bench::Dataset>> ReadData(const EvalFlags& flags) {
  PSA_ASSIGN_OR_RETURN(auto datasets, bench::ReadDatasets(flags.data, Warn));
  if (flags.passkey) {
    datasets.push_back(bench::MakePasskeyDataset(OptionsOf(flags).cases,
                                                 flags.options.context));
  }
  return datasets;
}

absl::StatusOr<bench::PrefillEvaluation> RunPrefillEvaluation(
    const EvalFlags& flags) {
  std::vector<double> thresholds;
  for (const std::string& list : flags.prefill_thresholds) {
    for (const absl::string_view word : absl::StrSplit(list, ',')) {
      if (!absl::SimpleAtod(word, &thresholds.emplace_back())) {
        return absl::InvalidArgumentError(absl::StrCat(
            "--prefill-thresholds takes numbers, not \"", word, "\""));
      }
    }
  }
  if (thresholds.size() > bench::kMaxSettings) {
    return absl::InvalidArgumentError(absl::StrCat(
        "--prefill-thresholds takes at most ", bench::kMaxSettings));
  }
  PSA_ASSIGN_OR_RETURN(const worker::EngineOptions engine,
                       flags.engine.Options());
  PSA_ASSIGN_OR_RETURN(const auto datasets, ReadData(flags));
  PSA_ASSIGN_OR_RETURN(const auto model, flags.engine.OpenModel());
  ProgressBar progress;
  return bench::EvaluatePrefill(*model, engine, datasets, OptionsOf(flags),
                                thresholds, progress.Callback());
}

template <typename Evaluation>
void PrintResult(const Evaluation& evaluation, bool json) {
  std::cout << (json ? bench::ToJsonText(evaluation)
                     : bench::ToText(evaluation))
            << std::flush;
}

absl::StatusOr<bench::Evaluation> RunEvaluation(const EvalFlags& flags) {
  bench::EvalOptions options = OptionsOf(flags);
  PSA_ASSIGN_OR_RETURN(const worker::EngineOptions engine,
                       flags.engine.Options());
  std::vector<std::string> specs = flags.settings;
  // Each setting writes every answer of the tasks, so they get no sample of
  // rules.
  if (specs.empty() && !flags.tasks) specs = {flags.target ? "all" : "default"};
  PSA_ASSIGN_OR_RETURN(options.settings,
                       bench::ParseSettings(specs, engine.attention));
  PSA_ASSIGN_OR_RETURN(const auto datasets, ReadData(flags));
  PSA_ASSIGN_OR_RETURN(const auto model, flags.engine.OpenModel());
  if (!flags.report.empty()) {
    std::vector<std::string> inputs = model->files();
    inputs.insert(inputs.end(), flags.data.begin(), flags.data.end());
    PSA_RETURN_IF_ERROR(CheckOutputFile(flags.report, inputs));
  }
  ProgressBar progress;
  return bench::Evaluate(*model, engine, datasets, options,
                         progress.Callback());
}

absl::Status Run(const EvalFlags& flags) {
  PSA_RETURN_IF_ERROR(Check(flags));
  if (!flags.prefill_thresholds.empty()) {
    PSA_ASSIGN_OR_RETURN(const auto evaluation, RunPrefillEvaluation(flags));
    PrintResult(evaluation, flags.json);
    return absl::OkStatus();
  }
  PSA_ASSIGN_OR_RETURN(bench::Evaluation evaluation, RunEvaluation(flags));
  evaluation.target = flags.target;
  PrintResult(evaluation, flags.json);
  if (flags.report.empty()) return absl::OkStatus();
  return WriteOutputFile(flags.report, bench::ToHtml(evaluation));
}

}  // namespace

void AddEvalCommand(Command& root) {
  Command& command = root.AddSubcommand(
      "eval", "Measure what each attention setting loses against dense");
  auto& flags = command.Own<EvalFlags>();
  flags.engine.AddTo(command);
  command.AddPathFlag(
      "data", &flags.data,
      "Files of QMSum's or LongBench's JSONL or JSON, or any text");
  command.AddFlag("passkey", &flags.passkey,
                  "Run a generated task: find a number hidden in a long text");
  command.AddFlag("tasks", &flags.tasks,
                  "Ask many questions about a generated text: look-alike keys, "
                  "two hops, counting, copying, and free replies");
  command.AddFlag("questions", &flags.options.questions,
                  "With --tasks, the most questions of each kind in a case");
  command.AddFlag(
      "cases", &flags.cases,
      "The most cases from each dataset; by default 8, and 1 of --tasks");
  AddPoolSizeFlag(command, &flags.pool_size);
  command.AddFlag("context", &flags.options.context,
                  "The most tokens in a prompt; documents are cut to fit");
  command.AddFlag("steps", &flags.options.steps,
                  "The most tokens of a case on which settings are compared");
  command.AddFlag(
      "max-tokens", &flags.options.max_tokens,
      "The longest answer to generate for a task score; 0 for none");
  command.AddFlag(
      "settings", &flags.settings,
      "What to compare: default, all, or the likes of "
      "progressive:sketch:0.9,0.95 max-error:0.005 topk:min-max:25%,64 "
      "sink-window:25% score-gap:5; @exact or @0.97 after one sets "
      "its prefill");
  command.AddFlag("dense-kv-type", &flags.options.dense_kv_type,
                  "The KV type of the dense baseline, such as f16, so that "
                  "what --kv-type loses counts too; it loads the model twice");
  command.AddFlag("prefill-thresholds", &flags.prefill_thresholds,
                  "Compare progressive prefill with exact instead, at the "
                  "likes of 0.9,0.95");
  command.AddFlag("target", &flags.target,
                  "Name each rule's cheapest setting that keeps this share of "
                  "dense's score, such as 0.98");
  command.AddPathFlag("report", &flags.report,
                      "Write charts to this HTML file");
  command.AddFlag("json", &flags.json, "Print JSON instead of tables");
  command.OnRun([&flags] { return Run(flags); });
}

}  // namespace psa::cli
