// A command's output, and what it says to its user beside that.

#ifndef PSA_CLI_OUTPUT_CONSOLE_H_
#define PSA_CLI_OUTPUT_CONSOLE_H_

#include <cstdio>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"
#include "base/log.h"

namespace psa::cli {

// Writes to standard output, at once.
inline absl::Status Print(absl::string_view text) {
  if (std::fwrite(text.data(), 1, text.size(), stdout) == text.size() &&
      std::fflush(stdout) == 0)
    return absl::OkStatus();
  return absl::DataLossError("cannot write to standard output");
}

// Writes to standard error, at once.
inline void Tell(absl::string_view text) {
  std::fwrite(text.data(), 1, text.size(), stderr);
}

inline void Warn(absl::string_view warning) {
  Tell("warning: " + Printable(warning) + "\n");
}

}  // namespace psa::cli

#endif  // PSA_CLI_OUTPUT_CONSOLE_H_
