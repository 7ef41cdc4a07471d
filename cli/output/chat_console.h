#ifndef PSA_CLI_OUTPUT_CHAT_CONSOLE_H_
#define PSA_CLI_OUTPUT_CHAT_CONSOLE_H_

#include <atomic>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <thread>

#include "absl/status/statusor.h"
#include "cli/output/line_editor.h"

namespace psa::cli {

// Takes over Ctrl-C for as long as it lives. At most one may exist.
class InterruptWatcher {
 public:
  // `on_interrupt` runs on a thread of this object, so it may do anything.
  explicit InterruptWatcher(std::function<void()> on_interrupt);
  ~InterruptWatcher();

 private:
  std::atomic<bool> stopping_ = false;
  std::thread thread_;
};

// Reads a user's messages from standard input. A message is a line; on a
// terminal, lines that are pasted together are one message.
class MessageReader {
 public:
  bool is_terminal() const { return editor_ != nullptr; }

  // None at the end of the input, and Cancelled after Interrupt.
  absl::StatusOr<std::optional<std::string>> Read();

  // Thread-safe.
  void Interrupt() {
    if (editor_ != nullptr) editor_->Interrupt();
  }

 private:
  absl::StatusOr<std::optional<std::string>> ReadLine();

  const std::unique_ptr<LineEditor> editor_ = LineEditor::Open();
  std::string unread_;
};

}  // namespace psa::cli

#endif  // PSA_CLI_OUTPUT_CHAT_CONSOLE_H_
