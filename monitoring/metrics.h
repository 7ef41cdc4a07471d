// A thin layer over prometheus-cpp, whose headers stay in one file. Everything
// here is safe to call from any thread.

#ifndef PSA_MONITORING_METRICS_H_
#define PSA_MONITORING_METRICS_H_

#include <map>
#include <memory>
#include <string>
#include <vector>

namespace prometheus {
class Counter;
class Gauge;
class Histogram;
class Registry;
}  // namespace prometheus

namespace psa::monitoring {

// Values must be valid UTF-8 and come from a small set, never from a request.
using Labels = std::map<std::string, std::string>;

// Counter, Gauge and Histogram are handles to one series. They are cheap to
// copy and to update, and valid for as long as the Metrics that made them.
class Counter {
 public:
  // A negative amount is ignored.
  void Add(double amount = 1) const;
  double value() const;

 private:
  friend class Metrics;
  explicit Counter(prometheus::Counter& series) : series_(&series) {}

  prometheus::Counter* series_;
};

class Gauge {
 public:
  void Set(double value) const;
  void Add(double amount) const;

 private:
  friend class Metrics;
  explicit Gauge(prometheus::Gauge& series) : series_(&series) {}

  prometheus::Gauge* series_;
};

class Histogram {
 public:
  void Observe(double value) const;

 private:
  friend class Metrics;
  explicit Histogram(prometheus::Histogram& series) : series_(&series) {}

  prometheus::Histogram* series_;
};

// A set of series. To export figures that are kept elsewhere, or series that
// come and go, fill a new Metrics for each scrape and merge its text.
class Metrics {
 public:
  // Every series gets the `common` labels.
  explicit Metrics(Labels common = {});
  ~Metrics();

  // Each returns the series with that name and labels, which starts at 0. This
  // takes a lock and allocates, so keep the handle where it is used often.
  Counter GetCounter(const std::string& name, const std::string& help,
                     const Labels& labels = {});
  Gauge GetGauge(const std::string& name, const std::string& help,
                 const Labels& labels = {});
  // `bounds` are the buckets' upper bounds, rising.
  Histogram GetHistogram(const std::string& name, const std::string& help,
                         const std::vector<double>& bounds,
                         const Labels& labels = {});

  // In Prometheus' text format.
  std::string Text() const;

 private:
  const Labels common_;
  const std::unique_ptr<prometheus::Registry> registry_;
};

inline constexpr char kMetricsContentType[] =
    "text/plain; version=0.0.4; charset=utf-8";

// Bucket bounds for durations, from a millisecond to ten minutes.
std::vector<double> SecondsBounds();

// Joins results of Metrics::Text into one exposition. The format wants a
// family's series together, under one HELP and one TYPE line.
std::string MergeMetrics(const std::vector<std::string>& texts);

}  // namespace psa::monitoring

#endif  // PSA_MONITORING_METRICS_H_
