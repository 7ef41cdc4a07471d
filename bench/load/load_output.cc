#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "base/log.h"
#include "base/text/json.h"
#include "bench/load/load.h"
#include "bench/table.h"

namespace psa::bench {
namespace {

const char* Prompts(const LoadReport& report) {
  return report.repeated ? "repeated" : "cold";
}

std::string MedianAndTail(const Percentiles& ms) {
  return Fixed(ms.p50, 0) + " / " + Fixed(ms.p99, 0);
}

std::string Verdict(const SloLimit& limit) {
  if (!limit.highest_kept) {
    return absl::StrFormat("not kept even at %.3g requests a second",
                           *limit.lowest_failed);
  }
  return absl::StrFormat(
      "kept at %.3g requests a second, %s", *limit.highest_kept,
      limit.lowest_failed ? absl::StrFormat("not at %.3g", *limit.lowest_failed)
                          : "the highest rate tried");
}

Json PercentilesJson(const Percentiles& ms) {
  return {{"p50", ms.p50}, {"p90", ms.p90}, {"p99", ms.p99}};
}

Json RunJson(const LoadRun& run, double reference_step_ms) {
  const LoadStats& stats = run.stats;
  Json json = {{"rate", run.rate},
               {"finished", stats.finished},
               {"failed", stats.failed},
               {"seconds", stats.seconds},
               {"requests_per_second", stats.requests_per_second},
               {"tokens_per_second", stats.tokens_per_second},
               {"first_token_ms", PercentilesJson(stats.ttft_ms)},
               {"between_tokens_ms", PercentilesJson(stats.between_tokens_ms)},
               {"queue_ms", PercentilesJson(stats.queue_ms)},
               {"cached_share", stats.cached_share},
               {"kv_read_fraction", stats.kv_read_fraction}};
  for (const Slo& slo : kSlos) {
    json["keeps"][slo.name] = slo.KeptBy(stats, reference_step_ms);
  }
  return json;
}

}  // namespace

std::string ToText(const LoadReport& report) {
  Table table{.header = {"rate/s", "done/s", "tokens/s", "first token",
                         "between", "queue", "failed", "cached"},
              .label_columns = 0};
  for (const Slo& slo : kSlos) table.header.emplace_back(slo.name);
  for (const auto& [rate, stats] : report.runs) {
    table.rows.push_back(
        {Fixed(rate, 3), Fixed(stats.requests_per_second, 3),
         Fixed(stats.tokens_per_second, 1), MedianAndTail(stats.ttft_ms),
         MedianAndTail(stats.between_tokens_ms), MedianAndTail(stats.queue_ms),
         absl::StrCat(stats.failed), Percent(stats.cached_share)});
    for (const Slo& slo : kSlos) {
      table.rows.back().emplace_back(
          slo.KeptBy(stats, report.reference_step_ms) ? "yes" : "no");
    }
  }
  std::string text = absl::StrFormat(
      "%s on %s, %s prompts\nTimes are median / P99, in ms. The reference step "
      "is %.1f ms.\n\n%s\n",
      Printable(report.model), Printable(report.device), Prompts(report),
      report.reference_step_ms, ToText(table));
  for (const SloLimit& limit : report.limits) {
    absl::StrAppendFormat(
        &text, "%s (P99 between tokens %.0f ms, median queue %g s): %s\n",
        limit.slo.name, limit.slo.steps * report.reference_step_ms,
        Slo::kMedianQueueMs / 1000, Verdict(limit));
  }
  return text;
}

std::string ToJsonText(const LoadReport& report) {
  Json json = {{"model", report.model},
               {"device", report.device},
               {"prompts", Prompts(report)},
               {"reference_step_ms", report.reference_step_ms}};
  for (const SloLimit& limit : report.limits) {
    json["slos"][limit.slo.name] = {
        {"between_tokens_p99_ms", limit.slo.steps * report.reference_step_ms},
        {"queue_p50_ms", Slo::kMedianQueueMs},
        {"highest_kept_rate", limit.highest_kept.value_or(NAN)},
        {"lowest_failed_rate", limit.lowest_failed.value_or(NAN)}};
  }
  for (const LoadRun& run : report.runs) {
    json["runs"].push_back(RunJson(run, report.reference_step_ms));
  }
  return PrettyJson(json);
}

}  // namespace psa::bench
