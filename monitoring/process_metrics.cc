#include "monitoring/process_metrics.h"

#include <unistd.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <string>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/system.h"

namespace psa::monitoring {

void AddProcessMetrics(pid_t pid, const Labels& labels, Metrics& snapshot) {
  const std::string folder = absl::StrCat("/proc/", pid);
  std::string stat;
  std::getline(std::ifstream(folder + "/stat"), stat);
  // proc(5) numbers the fields from 1. The second is the name, in parentheses,
  // which may hold anything.
  constexpr size_t kName = 2, kUserTicks = 14, kSystemTicks = 15;
  const std::vector<std::string> fields =
      absl::StrSplit(stat.substr(stat.rfind(')') + 1), ' ');
  if (fields.size() <= kSystemTicks - kName) return;
  const auto field = [&fields](size_t number) {
    return std::strtod(fields[number - kName].c_str(), nullptr);
  };
  snapshot
      .GetCounter("psa_process_cpu_seconds_total",
                  "CPU time since the process started.", labels)
      .Add((field(kUserTicks) + field(kSystemTicks)) / sysconf(_SC_CLK_TCK));
  snapshot
      .GetGauge("psa_process_resident_bytes",
                "Memory in RAM, shared pages included.", labels)
      .Set(ResidentBytes(pid));

  const Gauge descriptors =
      snapshot.GetGauge("psa_process_open_fds", "Open descriptors.", labels);
  std::error_code error;
  for (std::filesystem::directory_iterator entry(folder + "/fd", error), end;
       !error && entry != end; entry.increment(error)) {
    descriptors.Add(1);
  }
}

}  // namespace psa::monitoring
