#include "absl/strings/str_cat.h"
#include "base/text/json.h"
#include "bench/attention/attention.h"
#include "bench/table.h"

namespace psa::bench {

std::string ToText(const AttentionReport& report) {
  constexpr double kMiB = 1 << 20;
  Table table{.header = {"context", "dense ms", "progressive ms", "of dense",
                         "ns a token", "blocks", "KV read", "cache MiB",
                         "scratch MiB"}};
  for (const AttentionRow& row : report.rows) {
    table.rows.push_back(
        {absl::StrCat(row.context), Fixed(row.dense_ms, 2),
         Fixed(row.progressive_ms, 2),
         Fixed(row.dense_ms / row.progressive_ms, 2) + "x",
         Fixed(1e6 * row.progressive_ms / row.context, 0),
         Fixed(row.block_fraction, 3), Fixed(row.kv_read_fraction, 3),
         Fixed(row.cache_bytes / kMiB, 1), Fixed(row.scratch_bytes / kMiB, 1)});
  }
  const AttentionBenchOptions& options = report.options;
  return absl::StrCat("One layer of ", options.kv_heads, " KV heads, ",
                      options.kv_heads * options.group, " query heads and ",
                      options.head_size, " channels on ", report.device, ", ",
                      options.kv_type, " KV\n\n", ToText(table));
}

std::string ToJsonText(const AttentionReport& report) {
  Json json = {{"device", report.device},
               {"kv_heads", report.options.kv_heads},
               {"group", report.options.group},
               {"head_size", report.options.head_size},
               {"kv_type", report.options.kv_type},
               {"threshold", report.options.threshold}};
  for (const AttentionRow& row : report.rows) {
    json["rows"].push_back({{"context", row.context},
                            {"dense_ms", row.dense_ms},
                            {"progressive_ms", row.progressive_ms},
                            {"block_fraction", row.block_fraction},
                            {"kv_read_fraction", row.kv_read_fraction},
                            {"cache_bytes", row.cache_bytes},
                            {"scratch_bytes", row.scratch_bytes}});
  }
  return PrettyJson(json);
}

}  // namespace psa::bench
