#include "bench/eval/chart.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_replace.h"

namespace psa::bench {
namespace {

constexpr int kWidth = 540, kHeight = 340;
constexpr int kLeft = 68, kRight = 524, kTop = 12, kBottom = 292;

// An axis that begins and ends on a tick. A logarithmic one holds exponents.
struct Axis {
  double low = 0;
  double high = 1;
  double step = 1;

  int ticks() const { return std::lround((high - low) / step) + 1; }
  double Tick(int index) const { return low + index * step; }
  double Place(double value, double from, double to) const {
    return std::lerp(from, to, (value - low) / (high - low));
  }
};

// At most about six steps, each 1, 2 or 5 times a power of ten.
Axis FitAxis(double low, double high, double least_step) {
  const double rough = std::max((high - low) / 6, least_step);
  const double power = std::pow(10, std::floor(std::log10(rough)));
  double step = 10 * power;
  for (const int factor : {5, 2, 1}) {
    if (factor * power >= rough) step = factor * power;
  }
  Axis axis{std::floor(low / step) * step, std::ceil(high / step) * step, step};
  if (axis.low == axis.high) axis.high += step;
  return axis;
}

// Colour, line and marker all vary, so that none has to be told apart alone.
const char* Colour(int style) {
  static constexpr std::array kColours = {"#0072b2", "#d55e00", "#009e73",
                                          "#cc79a7", "#e69f00", "#56b4e9",
                                          "#7f5fc4", "#8c6d31", "#777777"};
  return kColours[style % kColours.size()];
}

std::string Line(int style, const std::string& points) {
  static constexpr std::array kDashes = {"none", "none", "6 3", "2 3"};
  return absl::StrFormat(
      R"(<polyline points="%s" fill="none" stroke="%s" stroke-width="1.6" )"
      R"(stroke-dasharray="%s"/>)",
      points, Colour(style), kDashes[style % kDashes.size()]);
}

std::string Marker(int style, double x, double y, const std::string& note) {
  static constexpr std::array kShapes = {
      "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0", "m-3-3h6v6h-6z",
      "m0-4.5l4 7.5h-8z", "m0-4.5l4.5 4.5l-4.5 4.5l-4.5-4.5z",
      "m0 4.5l4-7.5h-8z"};
  return absl::StrFormat(
      R"(<path d="M%.1f %.1f%s" fill="%s"><title>%s</title></path>)", x, y,
      kShapes[style % kShapes.size()], Colour(style), EscapeHtml(note));
}

std::string Frame(const Chart& chart, const Axis& x, const Axis& y) {
  std::string svg;
  for (int i = 0; i < x.ticks(); ++i) {
    const double at = x.Place(x.Tick(i), kLeft, kRight);
    absl::StrAppendFormat(&svg,
                          R"(<path class="grid" d="M%.1f %dV%d"/>)"
                          R"(<text x="%.1f" y="%d">%g</text>)",
                          at, kTop, kBottom, at, kBottom + 18, x.Tick(i));
  }
  for (int i = 0; i < y.ticks(); ++i) {
    const double at = y.Place(y.Tick(i), kBottom, kTop);
    absl::StrAppendFormat(&svg,
                          R"(<path class="grid" d="M%d %.1fH%d"/>)"
                          R"(<text class="end" x="%d" y="%.1f">%g</text>)",
                          kLeft, at, kRight, kLeft - 6, at + 4,
                          chart.log_y ? std::pow(10, y.Tick(i)) : y.Tick(i));
  }
  absl::StrAppendFormat(
      &svg,
      R"svg(<text x="%d" y="%d">%s</text>)svg"
      R"svg(<text transform="translate(13 %d) rotate(-90)">%s</text>)svg",
      (kLeft + kRight) / 2, kHeight - 8, EscapeHtml(chart.x_label),
      (kTop + kBottom) / 2, EscapeHtml(chart.y_label));
  return svg;
}

std::string Plot(const ChartSeries& series, const Axis& x, const Axis& y) {
  std::string path, markers;
  for (const ChartPoint& point : series.points) {
    const double across = x.Place(point.x, kLeft, kRight);
    const double down = y.Place(point.y, kBottom, kTop);
    absl::StrAppendFormat(&path, "%.1f,%.1f ", across, down);
    if (point.ringed) {
      absl::StrAppendFormat(
          &markers, R"(<circle class="ring" cx="%.1f" cy="%.1f" r="8"/>)",
          across, down);
    }
    markers += Marker(series.style, across, down, point.note);
  }
  return Line(series.style, path) + markers;
}

}  // namespace

std::string ToHtml(Chart chart) {
  double x_high = 0, y_low = INFINITY, y_high = -INFINITY;
  for (ChartSeries& series : chart.series) {
    for (ChartPoint& point : series.points) {
      if (chart.log_y) point.y = std::log10(point.y);
    }
    std::erase_if(series.points, [](const ChartPoint& point) {
      return !std::isfinite(point.x) || !std::isfinite(point.y);
    });
    for (const ChartPoint& point : series.points) {
      x_high = std::max(x_high, point.x);
      y_low = std::min(y_low, point.y);
      y_high = std::max(y_high, point.y);
    }
  }
  if (y_low > y_high) return "";
  const Axis x = FitAxis(0, x_high, chart.whole_x ? 1 : 0.01);
  const Axis y = FitAxis(y_low, y_high, chart.log_y ? 1 : 0.001);

  std::string plots, legend;
  for (const ChartSeries& series : chart.series) {
    if (series.points.empty()) continue;
    // The first series lies on top.
    plots.insert(0, Plot(series, x, y));
    absl::StrAppend(&legend, R"(<li><svg width="30" height="12">)",
                    Line(series.style, "0,6 30,6"),
                    Marker(series.style, 15, 6, series.name), "</svg> ",
                    EscapeHtml(series.name), "</li>");
  }
  const std::string title = EscapeHtml(chart.title);
  return absl::StrFormat(
      R"(<figure><figcaption>%s</figcaption>)"
      R"(<svg viewBox="0 0 %d %d" role="img" aria-label="%s">%s%s</svg>)"
      "<ul>%s</ul></figure>\n",
      title, kWidth, kHeight, title, Frame(chart, x, y), plots, legend);
}

std::string EscapeHtml(absl::string_view text) {
  return absl::StrReplaceAll(text, {{"&", "&amp;"},
                                    {"<", "&lt;"},
                                    {">", "&gt;"},
                                    {"\"", "&quot;"},
                                    {"'", "&#39;"}});
}

}  // namespace psa::bench
