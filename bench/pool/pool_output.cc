#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/system.h"
#include "base/text/json.h"
#include "bench/pool/pool.h"
#include "bench/table.h"

namespace psa::bench {

std::string ToText(const PoolReport& report) {
  Table table{.header = {"variant", "pool", "tokens/s", "of all", "hits",
                         "disk MB/step", "stalled", "resident"}};
  for (const PoolRow& row : report.rows) {
    table.rows.push_back(
        {row.variant, Percent(row.share), Fixed(row.tokens_per_second, 1),
         Percent(row.kept_speed), Fixed(row.hit_rate, 3),
         Fixed(row.disk_bytes_per_step / 1e6, 1), Percent(row.stalled_share),
         FormatBytes(row.resident_bytes)});
  }
  return absl::StrCat(Printable(report.model), " on ", report.device, ", ",
                      report.streams, " streams of ", report.depth, " tokens\n",
                      FormatBytes(report.kv_bytes), " of ", report.kv_type,
                      " KV, and ", FormatBytes(report.weight_bytes),
                      " of weights\n\n", ToText(table));
}

std::string ToJsonText(const PoolReport& report) {
  Json json = {{"model", report.model},
               {"device", report.device},
               {"kv_type", report.kv_type},
               {"depth", report.depth},
               {"streams", report.streams},
               {"kv_bytes", report.kv_bytes},
               {"weight_bytes", report.weight_bytes}};
  for (const PoolRow& row : report.rows) {
    json["rows"].push_back({{"variant", row.variant},
                            {"pool_share", row.share},
                            {"pool_bytes", row.pool_bytes},
                            {"tokens_per_second", row.tokens_per_second},
                            {"kept_speed", row.kept_speed},
                            {"hit_rate", row.hit_rate},
                            {"disk_bytes_per_step", row.disk_bytes_per_step},
                            {"stalled_share", row.stalled_share},
                            {"resident_bytes", row.resident_bytes}});
  }
  return PrettyJson(json);
}

}  // namespace psa::bench
