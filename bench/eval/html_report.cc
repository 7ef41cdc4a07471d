#include "bench/eval/html_report.h"

#include <functional>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "bench/eval/accuracy_output.h"
#include "bench/eval/chart.h"

namespace psa::bench {
namespace {

constexpr char kHead[] = R"(<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark; }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1160px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h2 { margin: 1.6em 0 0; border-bottom: 1px solid #8886; }
.charts { display: grid; gap: 1.5em 2em;
          grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)); }
figure { margin: 0; }
figcaption { font-weight: 600; }
figure ul { display: flex; flex-wrap: wrap; gap: 0 1em; margin: 0; padding: 0;
            list-style: none; font-size: 13px; }
text { font-size: 12px; fill: currentColor; text-anchor: middle; }
text.end { text-anchor: end; }
.grid { stroke: #8884; }
.ring { fill: none; stroke: currentColor; stroke-width: 1.5; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2em .8em; border-bottom: 1px solid #8884; text-align: right;
         white-space: nowrap; }
.label { text-align: left; }
</style>
)";

std::string RowHtml(const Table& table, const std::vector<std::string>& cells,
                    absl::string_view tag) {
  std::string html = "<tr>";
  for (size_t i = 0; i < cells.size(); ++i) {
    absl::StrAppend(&html, "<", tag,
                    i < table.label_columns ? " class=\"label\">" : ">",
                    EscapeHtml(cells[i]), "</", tag, ">");
  }
  return html + "</tr>\n";
}

std::string TableHtml(const Table& table) {
  std::string html = RowHtml(table, table.header, "th");
  for (const auto& cells : table.rows) html += RowHtml(table, cells, "td");
  return absl::StrCat("<div class=\"table\"><table>\n", html,
                      "</table></div>\n");
}

// Fills `chart` with a curve of `value` against bytes for each rule.
std::string AgainstBytes(const DatasetAccuracy& dataset, Chart chart,
                         const std::function<double(const Accuracy&)>& value) {
  chart.x_label = "bytes read, as a share of dense 16-bit KV";
  for (const std::string& rule : dataset.Rules()) {
    ChartSeries series{rule, static_cast<int>(chart.series.size())};
    for (const Accuracy* row : dataset.Curve(rule)) {
      const double bytes = row->coverage.kv_read_fraction;
      series.points.push_back(
          {.x = bytes,
           .y = value(*row),
           .note = absl::StrFormat("%s: %.4g at %.3f of the bytes",
                                   row->setting.Name(), value(*row), bytes),
           .ringed = row->setting.IsDefault()});
    }
    chart.series.push_back(std::move(series));
  }
  return ToHtml(std::move(chart));
}

// Fills `chart` with a curve of `value` over the layers for each of `rows`.
std::string ByLayer(const std::vector<const Accuracy*>& rows, Chart chart,
                    double Coverage::* value) {
  chart.x_label = "layer";
  chart.whole_x = true;
  for (const Accuracy* row : rows) {
    ChartSeries series{row->setting.Name(),
                       static_cast<int>(chart.series.size())};
    for (const auto& [layer, coverage] : row->layers) {
      series.points.push_back(
          {.x = static_cast<double>(layer),
           .y = coverage.*value,
           .note = absl::StrFormat("%s, layer %d: %.3f", series.name, layer,
                                   coverage.*value)});
    }
    chart.series.push_back(std::move(series));
  }
  return ToHtml(std::move(chart));
}

// The progressive settings, whose need of blocks differs by layer. Without any,
// the other sparse ones.
std::vector<const Accuracy*> RowsToShowByLayer(const DatasetAccuracy& dataset) {
  constexpr size_t kMostCurves = 7;
  std::vector<const Accuracy*> progressive, others;
  for (const Accuracy& row : dataset.rows) {
    if (row.setting.IsDense()) continue;
    auto& group = row.setting.attention.mode == AttentionMode::kProgressive
                      ? progressive
                      : others;
    if (row.setting.IsDefault()) {
      group.insert(group.begin(), &row);
    } else if (group.size() < kMostCurves) {
      group.push_back(&row);
    }
  }
  return progressive.empty() ? others : progressive;
}

std::string Charts(const DatasetAccuracy& dataset) {
  const std::vector<const Accuracy*> by_layer = RowsToShowByLayer(dataset);
  return absl::StrCat(
      AgainstBytes(dataset,
                   {.title = "Divergence from dense (lower is better)",
                    .y_label = "KL, nats",
                    .log_y = true},
                   &Accuracy::kl),
      AgainstBytes(
          dataset,
          {.title = "Agreement with dense", .y_label = "top-1 tokens kept"},
          &Accuracy::top1_agreement),
      AgainstBytes(
          dataset,
          {.title = "Attention weight covered in the worst heads",
           .y_label = "true mass, 1st percentile"},
          [](const Accuracy& row) { return row.coverage.true_mass_p1; }),
      AgainstBytes(
          dataset,
          {.title = "Task score",
           .y_label =
               absl::StrCat(MetricName(dataset.metric), " over dense's")},
          [&](const Accuracy& row) { return dataset.RelativeScore(row); }),
      ByLayer(by_layer,
              {.title = "Blocks needed, by layer",
               .y_label = "share of blocks read"},
              &Coverage::block_fraction),
      ByLayer(by_layer,
              {.title = "Attention weight covered, by layer",
               .y_label = "true mass, 1st percentile"},
              &Coverage::true_mass_p1));
}

}  // namespace

std::string ToHtml(const Evaluation& evaluation) {
  const std::string title =
      "What sparse attention costs on " + EscapeHtml(evaluation.model);
  std::string html = absl::StrCat(
      kHead, "<title>", title, "</title>\n<h1>", title, "</h1>\n<p>Run on ",
      EscapeHtml(evaluation.device), " with ",
      EscapeHtml(evaluation.DescribeKv()),
      ". A ring marks the default setting. Hover over a point for its "
      "setting and value.</p>\n");
  for (const DatasetAccuracy& dataset : evaluation.datasets) {
    absl::StrAppend(&html, "<h2>", EscapeHtml(dataset.name), "</h2>\n<p>",
                    Describe(dataset), "</p>\n<div class=\"charts\">\n",
                    Charts(dataset), "</div>\n");
    for (const auto& [caption, table] : Tables(dataset, evaluation.target)) {
      absl::StrAppend(&html, "<p>", EscapeHtml(caption), "</p>\n",
                      TableHtml(table));
    }
    absl::StrAppend(&html, "<h3>Verdict on ",
                    EscapeHtml(evaluation.own_setting), "</h3>\n");
    for (const std::string& line : VerdictLines(evaluation, dataset))
      absl::StrAppend(&html, "<p>", EscapeHtml(line), "</p>\n");
  }
  return html + "</html>\n";
}

}  // namespace psa::bench
