#include "bench/load/latency.h"

#include <algorithm>

#include "bench/statistics.h"

namespace psa::bench {
namespace {

Percentiles PercentilesOf(const std::vector<double>& values) {
  return {Quantile(values, 0.5), Quantile(values, 0.9), Quantile(values, 0.99)};
}

// Adds the gaps between tokens that lie within [from, to].
void AddGapsMs(const RequestRecord& record, double from, double to,
               std::vector<double>& gaps) {
  const std::vector<double>& times = record.token_times;
  for (size_t i = 1; i < times.size(); ++i) {
    if (times[i - 1] >= from && times[i] <= to) {
      gaps.push_back(1000 * (times[i] - times[i - 1]));
    }
  }
}

}  // namespace

LoadStats Summarize(const std::vector<RequestRecord>& records) {
  LoadStats stats;
  std::vector<double> first_token, gaps, queue;
  double tokens = 0, prompt_tokens = 0, cached_tokens = 0, read_fractions = 0;
  for (const RequestRecord& record : records) {
    if (!record.status.ok() || record.token_times.empty()) {
      ++stats.failed;
      continue;
    }
    ++stats.finished;
    first_token.push_back(1000 * (record.token_times.front() - record.arrival));
    AddGapsMs(record, 0, INFINITY, gaps);
    queue.push_back(record.queue_ms);
    stats.seconds = std::max(stats.seconds, record.token_times.back());
    tokens += record.token_times.size();
    prompt_tokens += record.prompt_tokens;
    cached_tokens += record.cached_tokens;
    read_fractions += record.kv_read_fraction;
  }
  if (stats.finished == 0) return stats;
  stats.ttft_ms = PercentilesOf(first_token);
  stats.between_tokens_ms = PercentilesOf(gaps);
  stats.queue_ms = PercentilesOf(queue);
  stats.requests_per_second = stats.finished / stats.seconds;
  stats.tokens_per_second = tokens / stats.seconds;
  stats.cached_share = cached_tokens / prompt_tokens;
  stats.kv_read_fraction = read_fractions / stats.finished;
  return stats;
}

double SharedStepMs(const std::vector<RequestRecord>& records) {
  double from = 0, to = INFINITY;
  for (const RequestRecord& record : records) {
    if (record.token_times.empty()) return NAN;
    from = std::max(from, record.token_times.front());
    to = std::min(to, record.token_times.back());
  }
  std::vector<double> gaps;
  for (const RequestRecord& record : records) AddGapsMs(record, from, to, gaps);
  return Median(gaps);
}

}  // namespace psa::bench
