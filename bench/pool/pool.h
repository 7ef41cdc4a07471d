#ifndef PSA_BENCH_POOL_POOL_H_
#define PSA_BENCH_POOL_POOL_H_

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/text/progress_bar.h"
#include "bench/dataset.h"
#include "model/model.h"
#include "worker/engine/engine_options.h"

namespace psa::bench {

struct PoolBenchOptions {
  // Tokens in each stream's context when decoding begins.
  int depth = 7680;
  int streams = 4;
  // Sizes of the pool, over the streams' sealed blocks.
  std::vector<double> shares = {0.4};
  // A row ends after this many timed steps, or seconds of them.
  int steps = 96;
  double seconds = 10;
  // Keeps the prefilled streams. If empty, a temporary folder does.
  std::string cache_dir;
};

struct PoolRow {
  // What differs from the engine's flags, such as "lru" or "dense".
  std::string variant;
  // NaN for a pool that holds everything.
  double share = 0;
  int64_t pool_bytes = 0;
  // Of all streams together, at the mean step.
  double tokens_per_second = 0;
  // Over that of the pool that holds everything.
  double kept_speed = 0;
  double hit_rate = 0;
  double disk_bytes_per_step = 0;
  // Of the time, spent waiting for the disk.
  double stalled_share = 0;
  // Of the whole process, after the last step.
  int64_t resident_bytes = 0;
};

struct PoolReport {
  std::string model;
  std::string device;
  std::string kv_type;
  int depth = 0;
  int streams = 0;
  int64_t kv_bytes = 0;
  int64_t weight_bytes = 0;
  std::vector<PoolRow> rows;
};

// Times decode through pools that are smaller than the KV, in this process. The
// streams are prefilled once, and each row's engine finds them on disk.
absl::StatusOr<PoolReport> MeasurePool(const model::Model& model,
                                       worker::EngineOptions engine_options,
                                       const std::vector<Dataset>& datasets,
                                       const PoolBenchOptions& options,
                                       const OnProgress& on_progress);

std::string ToText(const PoolReport& report);
std::string ToJsonText(const PoolReport& report);

}  // namespace psa::bench

#endif  // PSA_BENCH_POOL_POOL_H_
