#include "bench/eval/prefill_output.h"

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/text/json.h"
#include "bench/eval/accuracy_output.h"
#include "bench/table.h"

namespace psa::bench {
namespace {

double RelativeQuoteScore(const PrefillDatasetAccuracy& result,
                          const PrefillAccuracy& row) {
  const double exact = result.rows.front().quote_score;
  return exact > 0 ? row.quote_score / exact : NAN;
}

Table TableOf(const PrefillDatasetAccuracy& result) {
  const bool scored = !result.rows.front().reply.answers.empty();
  Table table{
      .header = {"prefill", "work", "KL", "top-1", "quote", "of exact"}};
  if (scored) table.header.emplace_back(MetricName(result.dataset.metric));
  for (const PrefillAccuracy& row : result.rows) {
    table.rows.push_back(
        {row.name, Fixed(row.prefill_fraction, 3), Fixed(row.reply.kl, 4),
         Fixed(row.reply.top1_agreement, 3), Fixed(row.quote_score, 3),
         Percent(RelativeQuoteScore(result, row), 1)});
    if (scored) table.rows.back().push_back(Fixed(row.reply.score, 3));
  }
  return table;
}

}  // namespace

std::string ToText(const PrefillEvaluation& evaluation) {
  std::string text =
      absl::StrCat(Printable(evaluation.model), " on ", evaluation.device, ", ",
                   evaluation.kv_type, " KV\n");
  for (const PrefillDatasetAccuracy& result : evaluation.datasets) {
    absl::StrAppend(
        &text, "\n== ", Printable(result.dataset.name), ": ",
        Describe(result.dataset),
        "\n\nWork is a share of exact prefill's attention. Rounding is exact "
        "too, but rounds differently.\nQuote is the share predicted of a "
        "passage that comes again.\n",
        ToText(TableOf(result)));
  }
  return text;
}

std::string ToJsonText(const PrefillEvaluation& evaluation) {
  Json rows = Json::array();
  for (const PrefillDatasetAccuracy& result : evaluation.datasets) {
    const DatasetAccuracy& dataset = result.dataset;
    for (const PrefillAccuracy& row : result.rows) {
      rows.push_back(
          {{"prefill", row.name},
           {"prefill_threshold", row.threshold ? Json(*row.threshold) : Json()},
           {"model", evaluation.model},
           {"kv_type", evaluation.kv_type},
           {"dataset", dataset.name},
           {"cases", dataset.cases},
           {"prompt_tokens", dataset.mean_prompt_tokens},
           {"steps", dataset.steps},
           {"prefill_fraction", row.prefill_fraction},
           {"kl", row.reply.kl},
           {"top1_agreement", row.reply.top1_agreement},
           {"perplexity", row.reply.perplexity},
           {"quote_score", row.quote_score},
           {"relative_quote_score", RelativeQuoteScore(result, row)},
           {"metric", row.reply.answers.empty()
                          ? Json()
                          : Json(std::string(MetricName(dataset.metric)))},
           {"score", row.reply.score}});
    }
  }
  return PrettyJson(rows);
}

}  // namespace psa::bench
