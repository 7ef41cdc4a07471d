#include "base/text/progress_bar.h"

#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <iostream>

#include "absl/strings/str_format.h"
#include "absl/time/clock.h"
#include "base/log.h"

namespace psa {
namespace {

constexpr char kWipeLine[] = "\r\x1b[K";

size_t TerminalColumns() {
  winsize size{};
  const bool known = ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0;
  return known && size.ws_col > 0 ? size.ws_col : 80;
}

}  // namespace

ProgressBar::ProgressBar() : on_terminal_(isatty(STDERR_FILENO) == 1) {}

ProgressBar::~ProgressBar() {
  if (on_terminal_ && !stage_.empty()) std::cerr << kWipeLine;
}

OnProgress ProgressBar::Callback() {
  return [this](const std::string& stage, double done) { Show(stage, done); };
}

void ProgressBar::Show(const std::string& stage, double done) {
  const bool is_new = stage != stage_;
  stage_ = stage;
  if (!on_terminal_) {
    if (!is_new) return;
    if (ConfiguredLogFormat() == LogFormat::kJson) {
      Log(LogLevel::kInfo, stage);
    } else {
      std::cerr << Printable(stage) + "\n";
    }
    return;
  }
  if (!is_new && absl::Now() - drawn_ < absl::Milliseconds(100)) return;
  drawn_ = absl::Now();
  constexpr int kWidth = 24;
  done = std::clamp(done, 0.0, 1.0);
  const std::string line =
      absl::StrFormat("[%-*s] %3.0f%% %s", kWidth,
                      std::string(static_cast<int>(done * kWidth), '#'),
                      100 * done, Printable(stage));
  // A line that wraps could not be wiped.
  std::cerr << kWipeLine + line.substr(0, TerminalColumns() - 1);
}

}  // namespace psa
