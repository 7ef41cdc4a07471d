#include "base/log.h"

#include <algorithm>
#include <cstdio>

#include "absl/strings/ascii.h"
#include "absl/strings/str_format.h"
#include "absl/time/clock.h"
#include "base/text/utf8.h"

namespace psa {
namespace {

// A pipe keeps a write whole only up to 4 KiB, so lines should stay below that.
constexpr size_t kMaxMessageBytes = 2000;
constexpr size_t kMaxValueBytes = 500;

struct LogSettings {
  std::string process = "psa";
  LogLevel least = LogLevel::kInfo;
  LogFormat format = LogFormat::kText;
};

LogSettings& Settings() {
  static auto* const settings = new LogSettings;
  return *settings;
}

std::string Shortened(absl::string_view text, size_t limit) {
  return absl::StrCat(text.substr(0, limit), text.size() > limit ? "..." : "");
}

// A JSON string. Besides what JSON demands, it escapes what some terminals and
// log readers take for a command or a line break.
std::string Quoted(absl::string_view text) {
  std::string quoted = "\"";
  while (!text.empty()) {
    const int32_t code = ConsumeCodePoint(text);
    if (code < 0) {
      text.remove_prefix(1);
      quoted += "\\ufffd";
    } else if (code < 0x20 || (code >= 0x7f && code < 0xa0) || code == 0x2028 ||
               code == 0x2029) {
      absl::StrAppendFormat(&quoted, "\\u%04x", code);
    } else {
      if (code == '"' || code == '\\') quoted += '\\';
      AppendCodePoint(code, quoted);
    }
  }
  return quoted + '"';
}

bool IsOneWord(absl::string_view text) {
  return !text.empty() && std::all_of(text.begin(), text.end(), [](char c) {
    return absl::ascii_isgraph(c) && c != '"' && c != '=' && c != '\\';
  });
}

}  // namespace

void ConfigureLog(absl::string_view process, LogLevel least, LogFormat format) {
  Settings() = {std::string(process), least, format};
}

LogFormat ConfiguredLogFormat() { return Settings().format; }

void Log(LogLevel level, absl::string_view message,
         const std::vector<LogField>& fields) {
  const LogSettings& settings = Settings();
  if (level < settings.least) return;
  constexpr const char* kNames[] = {"info", "warning", "error"};
  const char* const name = kNames[static_cast<int>(level)];
  const std::string time =
      absl::FormatTime("%FT%R:%E3SZ", absl::Now(), absl::UTCTimeZone());
  const std::string text = Shortened(message, kMaxMessageBytes);
  const bool json = settings.format == LogFormat::kJson;

  std::string line =
      json ? absl::StrFormat(
                 R"({"time":"%s","process":%s,"level":"%s","message":%s)", time,
                 Quoted(settings.process), name, Quoted(text))
           : absl::StrFormat("%s %s %s: %s", time, settings.process, name,
                             Printable(text));
  for (const LogField& field : fields) {
    std::string value = Shortened(field.value, kMaxValueBytes);
    if (json ? !field.is_number : !IsOneWord(value)) value = Quoted(value);
    if (json) {
      absl::StrAppend(&line, ",\"", field.name, "\":", value);
    } else {
      absl::StrAppend(&line, " ", field.name, "=", value);
    }
  }
  line += json ? "}\n" : "\n";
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
