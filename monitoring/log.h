// One line an event on standard error. Safe to call from any thread.

#ifndef PSA_MONITORING_LOG_H_
#define PSA_MONITORING_LOG_H_

#include <string>

#include "absl/strings/string_view.h"

namespace psa {

enum class LogLevel { kInfo, kWarning, kError };

// Names this process in its lines and drops those below `least`. Call it before
// any thread starts.
void ConfigureLog(absl::string_view process, LogLevel least);

void Log(LogLevel level, absl::string_view message);

// Escapes control characters, so that text from outside can neither forge a
// line nor drive a terminal.
std::string Printable(absl::string_view text);

}  // namespace psa

#endif  // PSA_MONITORING_LOG_H_
