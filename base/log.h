// One line an event on standard error. Safe to call from any thread.

#ifndef PSA_BASE_LOG_H_
#define PSA_BASE_LOG_H_

#include <cmath>
#include <string>
#include <type_traits>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/string_view.h"

namespace psa {

enum class LogLevel { kInfo, kWarning, kError };
enum class LogFormat { kText, kJson };

// Names this process in its lines and drops those below `least`. Call it before
// any thread starts.
void ConfigureLog(absl::string_view process, LogLevel least,
                  LogFormat format = LogFormat::kText);

LogFormat ConfiguredLogFormat();

// A fact about an event, such as {"request", id}. The name is a literal in
// snake_case, other than time, process, level and message.
struct LogField {
  LogField(const char* name, absl::string_view text)
      : name(name), value(text) {}

  template <typename T>
    requires std::is_arithmetic_v<T>
  LogField(const char* name, T number)
      : name(name),
        value(absl::StrCat(number)),
        is_number(std::isfinite(static_cast<double>(number))) {}

  const char* name;
  std::string value;
  bool is_number = false;
};

// The message and the values may hold any bytes: they are escaped, and cut
// short if they are long. Never pass a prompt, a reply or a secret.
void Log(LogLevel level, absl::string_view message,
         const std::vector<LogField>& fields = {});

// Escapes control characters, so that text from outside can neither forge a
// line nor drive a terminal.
std::string Printable(absl::string_view text);

}  // namespace psa

#endif  // PSA_BASE_LOG_H_
