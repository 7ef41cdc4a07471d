#ifndef PSA_SCHEDULER_CORE_METRICS_H_
#define PSA_SCHEDULER_CORE_METRICS_H_

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "monitoring/metrics.h"
#include "psa/v1/admin.pb.h"

namespace psa::scheduler {

// How a request ended. Those from kInvalid on are errors.
enum class FinishCause {
  kStop,
  kLength,
  kToolCalls,
  kCancelled,
  kInvalid,
  kContextLength,
  kUnauthenticated,
  kOverloaded,
  kUnavailable,
  kSlowClient,
  kKillsWorkers,
  kDataLoss,
  kInternal,
};

FinishCause FinishCauseOf(const absl::Status& error);
// A cause's label in the metrics, and its word in the log.
const char* NameOf(FinishCause cause);

// The scheduler's series, which docs/operations.md lists. Thread-safe.
class SchedulerMetrics {
 public:
  SchedulerMetrics();

  // The end of a request that was accepted, and of one that was not.
  void CountEnd(FinishCause cause) const;
  void CountRefusal(FinishCause cause) const;

  v1::RequestTotals Totals() const;

  // In Prometheus' format, with the gauges that `status` gives. `pool_tokens`
  // is what the workers' pools hold together.
  std::string Text(const v1::GetStatusResponse& status,
                   int64_t pool_tokens) const;

 private:
  // First, since the handles below point into it.
  monitoring::Metrics registry_;
  std::vector<monitoring::Counter> finishes_;
  const monitoring::Counter refused_;

 public:
  const monitoring::Counter resumed;
  const monitoring::Counter workers_gone;
  const monitoring::Counter workers_hung;
  const monitoring::Counter prompt_tokens;
  const monitoring::Counter cached_tokens;
  const monitoring::Counter generated_tokens;
  const monitoring::Counter drafted_tokens;
  const monitoring::Counter accepted_tokens;
  const monitoring::Counter read_bytes;
  const monitoring::Counter dense_bytes;
  const monitoring::Histogram queue_delay;
  // TTFT: the time to the first token.
  const monitoring::Histogram ttft;
  const monitoring::Histogram inter_token_latency;
  const monitoring::Histogram duration;
  const monitoring::Histogram audited_mass;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_METRICS_H_
