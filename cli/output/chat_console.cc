#include "cli/output/chat_console.h"

#include <semaphore.h>
#include <unistd.h>

#include <csignal>
#include <utility>

#include "absl/strings/ascii.h"
#include "base/status_macros.h"
#include "base/text/text_file.h"
#include "cli/output/console.h"

namespace psa::cli {
namespace {

// Posting is one of the few things that a signal handler may do.
sem_t interrupts;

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

absl::StatusOr<std::optional<std::string>> MessageReader::Read() {
  PSA_ASSIGN_OR_RETURN(std::optional<std::string> message,
                       editor_ != nullptr ? editor_->Read("> ") : ReadLine());
  if (message) absl::StripTrailingAsciiWhitespace(&*message);
  return message;
}

// "\r\n" gives a line and an empty one, which a chat passes over.
absl::StatusOr<std::optional<std::string>> MessageReader::ReadLine() {
  constexpr char kName[] = "standard input";
  size_t end = unread_.find_first_of("\r\n");
  for (bool more = true; more && end == std::string::npos;) {
    const size_t searched = unread_.size();
    PSA_ASSIGN_OR_RETURN(more, ReadSome(STDIN_FILENO, kName, unread_));
    end = unread_.find_first_of("\r\n", searched);
  }
  if (unread_.empty()) return std::nullopt;
  const std::string line = unread_.substr(0, end);
  unread_.erase(0, line.size() + 1);
  return DecodeText(kName, line, Warn);
}

}  // namespace psa::cli
