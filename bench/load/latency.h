// What clients saw of their requests, and the objectives that it is held to.

#ifndef PSA_BENCH_LOAD_LATENCY_H_
#define PSA_BENCH_LOAD_LATENCY_H_

#include <cmath>
#include <vector>

#include "absl/status/status.h"

namespace psa::bench {

// Times are in seconds from the start of a run.
struct RequestRecord {
  // When the request was due, even if it was sent later.
  double arrival = 0;
  std::vector<double> token_times;
  absl::Status status;
  // As the server reported them, if `status` is OK.
  double queue_ms = 0;
  int prompt_tokens = 0;
  int cached_tokens = 0;
  double kv_read_fraction = 0;
};

struct Percentiles {
  double p50 = NAN;
  double p90 = NAN;
  double p99 = NAN;
};

// All but `failed` describe the requests that finished.
struct LoadStats {
  int finished = 0;
  int failed = 0;
  Percentiles ttft_ms;
  Percentiles between_tokens_ms;
  Percentiles queue_ms;
  // From the start of the run to its last token.
  double seconds = 0;
  double requests_per_second = 0;
  double tokens_per_second = 0;
  // Of the prompts' tokens.
  double cached_share = NAN;
  double kv_read_fraction = NAN;
};

LoadStats Summarize(const std::vector<RequestRecord>& records);

// The median time between tokens while all of `records` were decoding. NaN if
// they never were.
double SharedStepMs(const std::vector<RequestRecord>& records);

// A service-level objective.
struct Slo {
  const char* name;
  // P99 time between tokens may be this many reference steps.
  int steps;

  static constexpr double kMedianQueueMs = 2000;

  // A run in which any request failed keeps none.
  bool KeptBy(const LoadStats& stats, double reference_step_ms) const {
    return stats.failed == 0 && stats.queue_ms.p50 <= kMedianQueueMs &&
           stats.between_tokens_ms.p99 <= steps * reference_step_ms;
  }
};

// Those of the Progressive Sparse Attention paper.
inline constexpr Slo kSlos[] = {{"strict", 5}, {"relaxed", 25}};

}  // namespace psa::bench

#endif  // PSA_BENCH_LOAD_LATENCY_H_
