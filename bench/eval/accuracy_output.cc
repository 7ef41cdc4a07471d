#include "bench/eval/accuracy_output.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/log.h"
#include "base/text/json.h"
#include "bench/eval/verdict.h"

namespace psa::bench {
namespace {

std::string Label(const Accuracy& row) {
  return row.setting.Name() + (row.setting.IsDefault() ? " *" : "");
}

// `share` with the standard error of the row's relative score, if it has one.
std::string WithError(double share, const DatasetAccuracy& dataset,
                      const Accuracy& row) {
  const double error = dataset.RelativeScoreError(row);
  return Percent(share, 1) + (error > 0 ? " ±" + Fixed(100 * error, 1) : "");
}

CaptionedTable SettingsTable(const DatasetAccuracy& dataset) {
  // The generated tasks have no steps at which all are fed the same token.
  const bool compared = dataset.parts.empty();
  const bool scored = !dataset.rows.front().answers.empty();
  Table table{.header = {"setting", "prefill", "bytes"}, .label_columns = 2};
  const auto add = [](std::vector<std::string>& cells, bool wanted,
                      std::initializer_list<std::string> more) {
    if (wanted) cells.insert(cells.end(), more);
  };
  add(table.header, compared, {"KL", "top-1", "mass", "mass p1"});
  add(table.header, scored,
      {std::string(MetricName(dataset.metric)), "of dense"});
  for (const Accuracy& row : dataset.rows) {
    table.rows.push_back({Label(row), row.setting.PrefillName(),
                          Fixed(row.coverage.kv_read_fraction, 3)});
    add(table.rows.back(), compared,
        {Fixed(row.kl, 4), Fixed(row.top1_agreement, 3),
         Fixed(row.coverage.true_mass_mean, 3),
         Fixed(row.coverage.true_mass_p1, 3)});
    add(table.rows.back(), scored,
        {Fixed(row.score, 3),
         WithError(dataset.RelativeScore(row), dataset, row)});
  }
  return {absl::StrCat(
              "Bytes are a share of dense 16-bit KV.",
              compared ? " Mass is the true attention weight covered." : "",
              scored ? " ± is one standard error." : "",
              dataset.Default() ? " * decodes as the default does." : ""),
          table};
}

CaptionedTable PartsTable(const DatasetAccuracy& dataset) {
  Table table{.header = {"task", "setting", "questions", "score", "of dense"},
              .label_columns = 2};
  for (const DatasetAccuracy& part : dataset.parts) {
    for (const Accuracy& row : part.rows) {
      table.rows.push_back(
          {part.name, Label(row), absl::StrCat(row.answers.size()),
           Fixed(row.score, part.metric == Metric::kLength ? 1 : 3),
           WithError(part.RelativeScore(row), part, row)});
    }
  }
  return {
      "Each kind of task. Length is a free reply's tokens, and is not part "
      "of the score above.",
      table};
}

CaptionedTable PasskeyTable(const DatasetAccuracy& dataset) {
  Table table{.header = {"setting"}};
  for (const Answer& answer : dataset.rows.front().answers) {
    table.header.push_back(answer.source.substr(answer.source.find(' ') + 1));
  }
  for (const Accuracy& row : dataset.rows) {
    std::vector<std::string>& cells = table.rows.emplace_back(1, Label(row));
    for (const Answer& answer : row.answers) {
      cells.emplace_back(answer.score > 0 ? "yes" : "no");
    }
  }
  return {"Whether the pass key was found, by its depth in the text.", table};
}

CaptionedTable EqualKlTable(const DatasetAccuracy& dataset) {
  Table table{.header = {"rule", "bytes", "of the default's"}};
  for (const std::string& rule : dataset.Rules()) {
    const double bytes = dataset.BytesAtDefaultKl(rule);
    if (std::isnan(bytes) || rule == Setting().Rule()) continue;
    const double ratio = bytes / dataset.Default()->coverage.kv_read_fraction;
    table.rows.push_back({rule, Fixed(bytes, 3), Fixed(ratio, 2) + "x"});
  }
  return {"What other rules read at the default's KL, interpolated.", table};
}

CaptionedTable TargetTable(const DatasetAccuracy& dataset, double target) {
  Table table{.header = {"rule", "cheapest setting", "bytes", "kept"},
              .label_columns = 2};
  for (const std::string& rule : dataset.Rules()) {
    if (const Accuracy* row = dataset.Cheapest(rule, target)) {
      table.rows.push_back({rule, Label(*row),
                            Fixed(row->coverage.kv_read_fraction, 3),
                            WithError(dataset.Kept(*row), dataset, *row)});
    } else {
      table.rows.push_back({rule, "none of those tried", "-", "-"});
    }
  }
  std::string measure = "task score";
  if (!dataset.HasScore()) {
    measure = dataset.rows.front().score == 0
                  ? "top-1 tokens, since its task score is 0"
                  : "top-1 tokens";
  }
  return {absl::StrCat("To keep ", 100 * target, "% of dense's ", measure, "."),
          table};
}

Json CoverageJson(const Coverage& coverage) {
  return {{"kv_read_fraction", coverage.kv_read_fraction},
          {"block_fraction", coverage.block_fraction},
          {"estimated_mass", coverage.estimated_mass},
          {"true_mass_mean", coverage.true_mass_mean},
          {"true_mass_p1", coverage.true_mass_p1}};
}

Json RowJson(const Evaluation& evaluation, const DatasetAccuracy& dataset,
             const Accuracy& row) {
  const std::string rule = row.setting.Rule();
  Json json = ToJson(row.setting);
  const AttentionSettings& attention = row.setting.attention;
  json["prefill"] = row.setting.PrefillName();
  json["prefill_threshold"] = attention.PrefillsProgressively()
                                  ? Json(attention.prefill_threshold)
                                  : Json();
  json["model"] = evaluation.model;
  json["kv_type"] =
      row.setting.IsDense() ? evaluation.dense_kv_type : evaluation.kv_type;
  json["dataset"] = dataset.name;
  json["cases"] = dataset.cases;
  json["prompt_tokens"] = dataset.mean_prompt_tokens;
  json["steps"] = dataset.steps;
  json["kl"] = row.kl;
  json["top1_agreement"] = row.top1_agreement;
  json["perplexity"] = row.perplexity;
  json.update(CoverageJson(row.coverage));
  json["rule_bytes_at_default_kl"] = dataset.BytesAtDefaultKl(rule);
  json["metric"] = row.answers.empty()
                       ? Json()
                       : Json(std::string(MetricName(dataset.metric)));
  json["score"] = row.score;
  json["relative_score"] = dataset.RelativeScore(row);
  json["relative_score_error"] = dataset.RelativeScoreError(row);
  json["prefill_tokens_per_second"] = row.prefill_tokens_per_second;
  json["decode_tokens_per_second"] = row.decode_tokens_per_second;
  if (evaluation.target) {
    json["kept"] = dataset.Kept(row);
    json["cheapest_for_target"] =
        dataset.Cheapest(rule, *evaluation.target) == &row;
  }
  json["answers"] = Json::array();
  for (const Answer& answer : row.answers) {
    json["answers"].push_back({{"source", answer.source},
                               {"text", answer.text},
                               {"score", answer.score}});
  }
  json["layers"] = Json::array();
  for (const LayerCoverage& layer : row.layers) {
    json["layers"].push_back({{"layer", layer.layer}});
    json["layers"].back().update(CoverageJson(layer.coverage));
  }
  return json;
}

}  // namespace

std::string Describe(const DatasetAccuracy& dataset) {
  return absl::StrFormat(
      "%d case%s of %.0f prompt tokens on average, %s.", dataset.cases,
      dataset.cases == 1 ? "" : "s", dataset.mean_prompt_tokens,
      dataset.parts.empty()
          ? absl::StrCat("compared on ", dataset.steps, " tokens")
          : absl::StrCat("with ", dataset.rows.front().answers.size(),
                         " scored questions"));
}

std::vector<std::string> VerdictLines(const Evaluation& evaluation,
                                      const DatasetAccuracy& dataset) {
  const Verdict verdict = Judge(evaluation, dataset);
  return {"Lost: " + verdict.lost, "Gained: " + verdict.gained,
          "Advice: " + verdict.advice};
}

std::vector<CaptionedTable> Tables(const DatasetAccuracy& dataset,
                                   std::optional<double> target) {
  std::vector<CaptionedTable> tables = {SettingsTable(dataset),
                                        PartsTable(dataset)};
  if (dataset.metric == Metric::kContains &&
      !dataset.rows.front().answers.empty()) {
    tables.push_back(PasskeyTable(dataset));
  }
  tables.push_back(EqualKlTable(dataset));
  if (target) tables.push_back(TargetTable(dataset, *target));
  std::erase_if(tables, [](const CaptionedTable& captioned) {
    return captioned.table.rows.empty();
  });
  return tables;
}

std::string ToText(const Evaluation& evaluation) {
  std::string text =
      absl::StrCat(Printable(evaluation.model), " on ", evaluation.device, ", ",
                   evaluation.DescribeKv(), "\n");
  for (const DatasetAccuracy& dataset : evaluation.datasets) {
    absl::StrAppend(&text, "\n== ", Printable(dataset.name), ": ",
                    Describe(dataset), "\n");
    for (const auto& [caption, table] : Tables(dataset, evaluation.target)) {
      absl::StrAppend(&text, "\n", caption, "\n", ToText(table));
    }
  }
  for (const DatasetAccuracy& dataset : evaluation.datasets) {
    absl::StrAppend(&text, "\n== Verdict on ", evaluation.own_setting,
                    ", from ", Printable(dataset.name), "\n\n",
                    absl::StrJoin(VerdictLines(evaluation, dataset), "\n"),
                    "\n");
  }
  return text;
}

std::string ToJsonText(const Evaluation& evaluation) {
  Json rows = Json::array();
  for (const DatasetAccuracy& dataset : evaluation.datasets) {
    const Verdict verdict = Judge(evaluation, dataset);
    for (const Accuracy& row : dataset.rows) {
      rows.push_back(RowJson(evaluation, dataset, row));
      rows.back()["recommended"] = &row == verdict.recommended;
      if (row.setting.Name() == evaluation.own_setting)
        rows.back()["verdict"] = VerdictLines(evaluation, dataset);
    }
    for (const DatasetAccuracy& part : dataset.parts) {
      for (const Accuracy& row : part.rows) {
        rows.push_back(RowJson(evaluation, part, row));
        rows.back()["dataset"] = dataset.name + "/" + part.name;
      }
    }
  }
  return PrettyJson(rows);
}

}  // namespace psa::bench
