#include "monitoring/metrics.h"

#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "prometheus/counter.h"
#include "prometheus/gauge.h"
#include "prometheus/histogram.h"
#include "prometheus/registry.h"
#include "prometheus/text_serializer.h"

namespace psa::monitoring {

void Counter::Add(double amount) const { series_->Increment(amount); }
double Counter::value() const { return series_->Value(); }

void Gauge::Set(double value) const { series_->Set(value); }

void Gauge::Add(double amount) const { series_->Increment(amount); }

void Histogram::Observe(double value) const { series_->Observe(value); }

Metrics::Metrics(Labels common)
    : common_(std::move(common)),
      registry_(std::make_unique<prometheus::Registry>()) {}

Metrics::~Metrics() = default;

Counter Metrics::GetCounter(const std::string& name, const std::string& help,
                            const Labels& labels) {
  auto family = prometheus::BuildCounter().Name(name).Help(help);
  return Counter(family.Labels(common_).Register(*registry_).Add(labels));
}

Gauge Metrics::GetGauge(const std::string& name, const std::string& help,
                        const Labels& labels) {
  auto family = prometheus::BuildGauge().Name(name).Help(help);
  return Gauge(family.Labels(common_).Register(*registry_).Add(labels));
}

Histogram Metrics::GetHistogram(const std::string& name,
                                const std::string& help,
                                const std::vector<double>& bounds,
                                const Labels& labels) {
  auto family = prometheus::BuildHistogram().Name(name).Help(help);
  return Histogram(
      family.Labels(common_).Register(*registry_).Add(labels, bounds));
}

std::string Metrics::Text() const {
  return prometheus::TextSerializer().Serialize(registry_->Collect());
}

std::vector<double> SecondsBounds() {
  return {0.001, 0.0025, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15,
          0.25,  0.5,    1,     2.5,  5,    10,    30,   60,    180, 600};
}

std::string MergeMetrics(const std::vector<std::string>& texts) {
  struct Family {
    absl::string_view help;
    absl::string_view type;
    std::string samples;
  };
  std::map<absl::string_view, Family> families;
  const auto named_by = [&families](absl::string_view rest) {
    return &families[rest.substr(0, rest.find(' '))];
  };
  for (const std::string& text : texts) {
    Family* family = nullptr;
    for (const absl::string_view line :
         absl::StrSplit(text, '\n', absl::SkipEmpty())) {
      absl::string_view rest = line;
      if (absl::ConsumePrefix(&rest, "# HELP ")) {
        named_by(rest)->help = line;
      } else if (absl::ConsumePrefix(&rest, "# TYPE ")) {
        family = named_by(rest);
        family->type = line;
      } else if (family != nullptr) {
        absl::StrAppend(&family->samples, line, "\n");
      }
    }
  }
  std::string merged;
  for (const auto& [name, family] : families) {
    if (!family.help.empty()) absl::StrAppend(&merged, family.help, "\n");
    absl::StrAppend(&merged, family.type, "\n", family.samples);
  }
  return merged;
}

}  // namespace psa::monitoring
