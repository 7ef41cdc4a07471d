#ifndef PSA_BENCH_LOAD_LOAD_H_
#define PSA_BENCH_LOAD_LOAD_H_

#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/text/progress_bar.h"
#include "bench/dataset.h"
#include "bench/load/latency.h"
#include "client/client.h"

namespace psa::bench {

struct LoadOptions {
  // Requests a second. Without any, the limit of each objective is searched for
  // in at most `max_runs` runs.
  std::vector<double> rates;
  int max_runs = 10;
  // In a run.
  int requests = 24;
  int seed = 1;
  // Whether questions repeat over documents that the server has read before.
  bool repeated = false;
  // From each dataset.
  int documents = 4;
  // The most tokens in a prompt, and the exact number in an answer.
  int context = 7680;
  int max_tokens = 128;
  v1::AttentionOptions attention;
  // If unset, it is measured with `batch` dense requests.
  std::optional<double> reference_step_ms;
  int batch = 4;
  // How long a run waits after its last arrival.
  double timeout_seconds = 600;
};

struct LoadRun {
  double rate = 0;
  LoadStats stats;
};

// The limit of an objective lies between two rates that were run.
struct SloLimit {
  Slo slo;
  std::optional<double> highest_kept;
  std::optional<double> lowest_failed;
};

struct LoadReport {
  std::string model;
  std::string device;
  bool repeated = false;
  double reference_step_ms = 0;
  // By rate.
  std::vector<LoadRun> runs;
  std::vector<SloLimit> limits;
};

// Replays one trace against a server, at several rates.
absl::StatusOr<LoadReport> MeasureLoad(client::Client& client,
                                       const std::vector<Dataset>& datasets,
                                       const LoadOptions& options,
                                       const OnProgress& on_progress);

std::string ToText(const LoadReport& report);

// One object. docs/performance.md has the fields.
std::string ToJsonText(const LoadReport& report);

}  // namespace psa::bench

#endif  // PSA_BENCH_LOAD_LOAD_H_
