#include <cmath>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/text/json.h"
#include "bench/speed/speed.h"
#include "bench/table.h"

namespace psa::bench {

std::string ToText(const SpeedReport& report) {
  Table prefill{.header = {"prefill, tokens", "tokens/s"}};
  for (const PrefillSpeed& row : report.prefill) {
    prefill.rows.push_back(
        {absl::StrCat(row.depth), Fixed(row.tokens_per_second, 1)});
  }
  Table decode{.header = {"decode", "depth", "streams", "tokens/s", "of dense",
                          "step ms", "quartiles", "KV read", "limit GB/s",
                          "of limit"}};
  const bool audited = !std::isnan(report.decode.front().audited_step_ms);
  if (audited) decode.header.emplace_back("audited ms");
  for (const DecodeSpeed& row : report.decode) {
    decode.rows.push_back(
        {row.setting.Name(), absl::StrCat(row.depth), absl::StrCat(row.streams),
         Fixed(row.tokens_per_second, 1), Fixed(row.speedup, 2) + "x",
         Fixed(row.step_ms, 2),
         Fixed(row.step_ms_p25, 1) + "-" + Fixed(row.step_ms_p75, 1),
         Fixed(row.kv_read_fraction, 3), Fixed(row.read_bandwidth / 1e9, 1),
         Percent(row.bandwidth_share)});
    if (audited) decode.rows.back().push_back(Fixed(row.audited_step_ms, 2));
  }
  return absl::StrCat(
      Printable(report.model), " on ", report.device, ", ", report.kv_type,
      " KV\nThe limit is the read bandwidth, measured beside each turn.\n\n",
      ToText(prefill), "\n", ToText(decode));
}

std::string ToJsonText(const SpeedReport& report) {
  Json json = {{"model", report.model},
               {"device", report.device},
               {"kv_type", report.kv_type},
               {"read_bytes_per_second", report.read_bandwidth}};
  for (const PrefillSpeed& row : report.prefill) {
    json["prefill"].push_back(
        {{"depth", row.depth}, {"tokens_per_second", row.tokens_per_second}});
  }
  for (const DecodeSpeed& row : report.decode) {
    json["decode"].push_back(ToJson(row.setting));
    json["decode"].back().update(
        Json{{"depth", row.depth},
             {"streams", row.streams},
             {"tokens_per_second", row.tokens_per_second},
             {"speedup_over_dense", row.speedup},
             {"step_ms", row.step_ms},
             {"step_ms_p25", row.step_ms_p25},
             {"step_ms_p75", row.step_ms_p75},
             {"audited_step_ms", row.audited_step_ms},
             {"kv_read_fraction", row.kv_read_fraction},
             {"bytes_per_step", row.bytes_per_step},
             {"read_bytes_per_second", row.read_bandwidth},
             {"bandwidth_share", row.bandwidth_share}});
  }
  return PrettyJson(json);
}

}  // namespace psa::bench
