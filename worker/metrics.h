#ifndef PSA_WORKER_METRICS_H_
#define PSA_WORKER_METRICS_H_

#include <string>

#include "base/mutex.h"
#include "monitoring/metrics.h"
#include "psa/v1/worker.pb.h"

namespace psa::worker {

// A worker's metrics, taken from the plans and results that pass by, so that a
// scrape never touches the engine. Thread-safe.
class WorkerMetrics {
 public:
  explicit WorkerMetrics(int worker_index);

  void RecordStep(const v1::StepPlan& plan, const v1::StepResult& result);
  void SetJoined(bool joined) { joined_.Set(joined ? 1 : 0); }

  std::string Text() const;

 private:
  // The metrics of one phase, which is prefill or decode.
  struct Phase {
    Phase(monitoring::Metrics& metrics, const char* name);

    monitoring::Counter tokens;
    monitoring::Histogram step_seconds;
  };

  const monitoring::Labels labels_;
  monitoring::Metrics metrics_;
  const Phase prefill_;
  const Phase decode_;
  const monitoring::Gauge joined_;
  const monitoring::Gauge pool_held_bytes_;

  mutable Mutex mutex_;
  v1::CacheStats cache_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace psa::worker

#endif  // PSA_WORKER_METRICS_H_
