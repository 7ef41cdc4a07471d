#ifndef PSA_BENCH_ATTENTION_ATTENTION_H_
#define PSA_BENCH_ATTENTION_ATTENTION_H_

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/text/progress_bar.h"

namespace psa::bench {

struct AttentionBenchOptions {
  std::vector<int> contexts = {8192, 16384, 32768, 65536, 131072};
  // The shape of Llama-3.1-8B.
  int kv_heads = 8;
  int group = 4;
  int head_size = 128;
  std::string kv_type = "q8";
  double threshold = 0.95;
  // Standard deviations of the scores, between blocks and inside one. With
  // these, 8,192 tokens are read as sparsely as SmolLM2 reads a meeting.
  double block_spread = 3.6;
  double row_spread = 2.4;
  // 0 for one on each core.
  int threads = 0;
  int rounds = 9;
};

// One layer in one decode step.
struct AttentionRow {
  int context = 0;
  // Medians.
  double dense_ms = 0;
  double progressive_ms = 0;
  // Of progressive attention.
  double block_fraction = 0;
  double kv_read_fraction = 0;
  // The blocks and their sketches.
  int64_t cache_bytes = 0;
  // What the back end allocated to read them.
  int64_t scratch_bytes = 0;
};

struct AttentionReport {
  std::string device;
  AttentionBenchOptions options;
  std::vector<AttentionRow> rows;
};

// Times the CPU's decode attention alone, on random keys and values.
absl::StatusOr<AttentionReport> MeasureAttention(
    const AttentionBenchOptions& options, const OnProgress& on_progress);

std::string ToText(const AttentionReport& report);
std::string ToJsonText(const AttentionReport& report);

}  // namespace psa::bench

#endif  // PSA_BENCH_ATTENTION_ATTENTION_H_
