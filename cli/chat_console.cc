#include "cli/chat_console.h"

#include <poll.h>
#include <semaphore.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <utility>

#include "absl/strings/ascii.h"
#include "base/text_file.h"

namespace psa {
namespace {

// Posting is one of the few things that a signal handler may do.
sem_t interrupts;

bool InputArrivesWithin(int milliseconds) {
  pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
  return poll(&input, 1, milliseconds) > 0;
}

}  // namespace

InterruptWatcher::InterruptWatcher(std::function<void()> on_interrupt) {
  sem_init(&interrupts, 0, 0);
  struct sigaction action = {};
  action.sa_handler = [](int) { sem_post(&interrupts); };
  action.sa_flags = SA_RESTART;
  sigaction(SIGINT, &action, nullptr);
  thread_ = std::thread([this, on_interrupt = std::move(on_interrupt)] {
    while (!stopping_) {
      if (sem_wait(&interrupts) == 0 && !stopping_) on_interrupt();
    }
  });
}

InterruptWatcher::~InterruptWatcher() {
  std::signal(SIGINT, SIG_DFL);
  stopping_ = true;
  sem_post(&interrupts);
  thread_.join();
}

MessageReader::MessageReader() : is_terminal_(isatty(STDIN_FILENO) == 1) {}

bool MessageReader::Fill() {
  char bytes[4096];
  const ssize_t count =
      TEMP_FAILURE_RETRY(read(STDIN_FILENO, bytes, sizeof(bytes)));
  if (count > 0) unread_.append(bytes, count);
  return count > 0;
}

std::optional<std::string> MessageReader::Read() {
  size_t end = unread_.find('\n');
  while (end == std::string::npos && unread_.size() < kMaxTextFileBytes) {
    const size_t searched = unread_.size();
    if (!Fill()) break;
    end = unread_.find('\n', searched);
  }
  if (unread_.empty()) return std::nullopt;
  if (is_terminal_) {
    // No one types a line this soon after another.
    constexpr int kPasteGapMs = 20;
    while (InputArrivesWithin(kPasteGapMs) && Fill()) {
    }
    end = std::string::npos;
  }
  std::string message = unread_.substr(0, end);
  unread_.erase(0, message.size() + 1);
  absl::StripTrailingAsciiWhitespace(&message);
  return message;
}

}  // namespace psa
