#ifndef PSA_BENCH_SPEED_SPEED_H_
#define PSA_BENCH_SPEED_SPEED_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/text/progress_bar.h"
#include "bench/dataset.h"
#include "bench/setting.h"
#include "model/model.h"
#include "worker/engine/engine_options.h"

namespace psa::bench {

struct SpeedOptions {
  // The first must be dense.
  std::vector<Setting> settings;
  // Tokens in context when decoding begins.
  std::vector<int> depths = {7680};
  std::vector<int> streams = {1};
  // The settings take turns this many times, for `steps` steps each, so that a
  // change in the machine's speed falls on all alike.
  int rounds = 6;
  int steps = 16;
  // Whether each turn ends with an audited step, which is timed apart.
  bool audit = false;
  // 0 for most of what is free.
  int64_t pool_bytes = 0;
  // If not empty, a disk cache that keeps the streams for the next run.
  std::string cache_dir;
};

struct PrefillSpeed {
  int depth = 0;
  // Over a whole prompt of that length. NaN if an earlier run had cached some.
  double tokens_per_second = 0;
};

struct DecodeSpeed {
  int depth = 0;
  int streams = 0;
  Setting setting;
  // The median step, and the quartiles around it.
  double step_ms = 0;
  double step_ms_p25 = 0;
  double step_ms_p75 = 0;
  // The median with every stream audited. NaN unless asked for.
  double audited_step_ms = 0;
  // Of all streams together.
  double tokens_per_second = 0;
  // Over dense's at the same depth and streams.
  double speedup = 0;
  double kv_read_fraction = 0;
  // Weights and KV.
  double bytes_per_step = 0;
  // Bytes a second, as a median of the measurements beside its turns.
  double read_bandwidth = 0;
  // The time to read a step's bytes at that bandwidth, over the step's own.
  double bandwidth_share = 0;
};

struct SpeedReport {
  std::string model;
  std::string device;
  std::string kv_type;
  // The median of the decode rows'.
  double read_bandwidth = 0;
  std::vector<PrefillSpeed> prefill;
  std::vector<DecodeSpeed> decode;
};

// Times the engine in this process. Each stream is prefilled once, with a text
// of its own, and goes on with that text when it decodes.
absl::StatusOr<SpeedReport> MeasureSpeed(const model::Model& model,
                                         worker::EngineOptions engine_options,
                                         const std::vector<Dataset>& datasets,
                                         SpeedOptions options,
                                         const OnProgress& on_progress);

std::string ToText(const SpeedReport& report);

// One object. docs/performance.md has the fields.
std::string ToJsonText(const SpeedReport& report);

}  // namespace psa::bench

#endif  // PSA_BENCH_SPEED_SPEED_H_
