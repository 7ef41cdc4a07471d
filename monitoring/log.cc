#include "monitoring/log.h"

#include <cstdio>

#include "absl/strings/str_format.h"
#include "absl/time/clock.h"

namespace psa {
namespace {

struct LogSettings {
  std::string process = "psa";
  LogLevel least = LogLevel::kInfo;
};

LogSettings& Settings() {
  static auto* const settings = new LogSettings;
  return *settings;
}

}  // namespace

void ConfigureLog(absl::string_view process, LogLevel least) {
  Settings() = {std::string(process), least};
}

void Log(LogLevel level, absl::string_view message) {
  if (level < Settings().least) return;
  constexpr const char* kNames[] = {"info", "warning", "error"};
  const std::string line = absl::StrFormat(
      "%s %s %s: %s\n",
      absl::FormatTime("%FT%R:%E3SZ", absl::Now(), absl::UTCTimeZone()),
      Settings().process, kNames[static_cast<int>(level)], Printable(message));
  // One write, so that the lines of several processes do not mix.
  std::fwrite(line.data(), 1, line.size(), stderr);
}

std::string Printable(absl::string_view text) {
  std::string printable;
  for (const unsigned char byte : text) {
    if (byte < 0x20 || byte == 0x7f) {
      absl::StrAppendFormat(&printable, "\\x%02x", byte);
    } else {
      printable.push_back(static_cast<char>(byte));
    }
  }
  return printable;
}

}  // namespace psa
