#ifndef PSA_CLI_OUTPUT_LINE_EDITOR_H_
#define PSA_CLI_OUTPUT_LINE_EDITOR_H_

#include <memory>
#include <optional>
#include <string>

#include "absl/status/statusor.h"

namespace psa::cli {

// Reads what a user types or pastes at the terminal, with history and the usual
// keys. Left to itself, a terminal drops all but 4,095 bytes of a line, so it
// is kept out of that mode for as long as this object lives.
class LineEditor {
 public:
  // Null unless standard input is a terminal, and so is one of the outputs.
  static std::unique_ptr<LineEditor> Open();

  virtual ~LineEditor() = default;

  // One line, or all the lines of a paste, without the last line end. None at
  // the end of the input, and Cancelled after Interrupt.
  virtual absl::StatusOr<std::optional<std::string>> Read(
      const std::string& prompt) = 0;

  // Drops what has been typed, and ends the Read under way. Thread-safe.
  virtual void Interrupt() = 0;
};

}  // namespace psa::cli

#endif  // PSA_CLI_OUTPUT_LINE_EDITOR_H_
