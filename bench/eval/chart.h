// Line charts as inline SVG.

#ifndef PSA_BENCH_EVAL_CHART_H_
#define PSA_BENCH_EVAL_CHART_H_

#include <string>
#include <vector>

#include "absl/strings/string_view.h"

namespace psa::bench {

struct ChartPoint {
  double x = 0;
  double y = 0;
  // Shown on hover.
  std::string note;
  bool ringed = false;
};

struct ChartSeries {
  std::string name;
  // Series of the same style look alike in every chart.
  int style = 0;
  std::vector<ChartPoint> points;
};

struct Chart {
  std::string title;
  std::string x_label;
  std::string y_label;
  bool log_y = false;
  // Whether x only takes whole values.
  bool whole_x = false;
  std::vector<ChartSeries> series;
};

// A <figure> with its legend. Points that the axes cannot show, such as 0 on a
// logarithmic one, are left out; without any points the result is empty.
std::string ToHtml(Chart chart);

std::string EscapeHtml(absl::string_view text);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_CHART_H_
