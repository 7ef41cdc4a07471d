#ifndef PSA_CLI_CHAT_CONSOLE_H_
#define PSA_CLI_CHAT_CONSOLE_H_

#include <atomic>
#include <functional>
#include <optional>
#include <string>
#include <thread>

namespace psa {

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
  MessageReader();

  bool is_terminal() const { return is_terminal_; }

  // None at the end of the input.
  std::optional<std::string> Read();

 private:
  // Appends what is there to read, and returns false at the end.
  bool Fill();

  const bool is_terminal_;
  std::string unread_;
};

}  // namespace psa

#endif  // PSA_CLI_CHAT_CONSOLE_H_
