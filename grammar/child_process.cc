#include "grammar/child_process.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstdint>

#include "absl/strings/str_cat.h"
#include "base/file_descriptor.h"
#include "base/system.h"

namespace psa::grammar {
namespace {

// The child's exit codes. With either, its output is whole.
constexpr int kSucceeded = 0, kFailed = 3;

[[noreturn]] void BeChild(
    const std::function<absl::StatusOr<std::string>()>& work, int output) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  // It would otherwise keep the parent's connections open.
  dup2(output, STDOUT_FILENO);
  closefrom(STDERR_FILENO + 1);
  constexpr int kNiceness = 5;
  setpriority(PRIO_PROCESS, 0, getpriority(PRIO_PROCESS, 0) + kNiceness);
  constexpr rlimit kNoCore = {0, 0};
  setrlimit(RLIMIT_CORE, &kNoCore);

  const absl::StatusOr<std::string> result = work();
  absl::string_view rest = result.ok() ? *result : result.status().message();
  while (!rest.empty()) {
    const ssize_t written = write(STDOUT_FILENO, rest.data(), rest.size());
    if (written < 0 && errno != EINTR) _exit(EXIT_FAILURE);
    if (written > 0) rest.remove_prefix(written);
  }
  _exit(result.ok() ? kSucceeded : kFailed);
}

// Reads until the child closes its end.
absl::Status Watch(pid_t child, int input, const ChildLimits& limits,
                   const std::function<bool()>& wanted, std::string& output) {
  const auto deadline = std::chrono::steady_clock::now() + limits.time;
  const int64_t most_bytes = ResidentBytes(getpid()) + limits.memory_bytes;
  std::array<char, 1 << 16> buffer;
  while (wanted()) {
    if (std::chrono::steady_clock::now() > deadline) {
      return absl::DeadlineExceededError(absl::StrCat(
          "it takes more than ", limits.time.count() / 1000.0, " s"));
    }
    if (ResidentBytes(child) > most_bytes) {
      return absl::InvalidArgumentError(absl::StrCat(
          "it takes more than ", limits.memory_bytes >> 20, " MiB of memory"));
    }
    constexpr int kSliceMilliseconds = 20;
    pollfd readable = {.fd = input, .events = POLLIN};
    if (poll(&readable, 1, kSliceMilliseconds) <= 0) continue;
    const ssize_t count = read(input, buffer.data(), buffer.size());
    if (count == 0) return absl::OkStatus();
    if (count > 0) output.append(buffer.data(), count);
  }
  return absl::CancelledError("nobody waits for it");
}

}  // namespace

absl::StatusOr<std::string> RunInChild(
    const std::function<absl::StatusOr<std::string>()>& work,
    const ChildLimits& limits, const std::function<bool()>& wanted) {
  std::array<int, 2> ends;
  if (pipe2(ends.data(), O_CLOEXEC) != 0)
    return absl::UnavailableError("cannot open a pipe");
  const FileDescriptor input(ends[0]);
  FileDescriptor child_end(ends[1]);
  const pid_t child = fork();
  if (child < 0) return absl::UnavailableError("cannot start a process");
  if (child == 0) BeChild(work, child_end.get());
  child_end = {};

  std::string output;
  absl::Status watched = Watch(child, input.get(), limits, wanted, output);
  if (!watched.ok()) kill(child, SIGKILL);
  int status = 0;
  while (waitpid(child, &status, 0) < 0 && errno == EINTR) {
  }
  if (!watched.ok()) return watched;
  if (WIFEXITED(status) && WEXITSTATUS(status) == kSucceeded) return output;
  // These signals come from outside, as from the kernel when memory is short.
  if (WIFSIGNALED(status) &&
      (WTERMSIG(status) == SIGKILL || WTERMSIG(status) == SIGTERM))
    return absl::UnavailableError("the grammar's compiler was killed");
  return absl::InvalidArgumentError(WIFEXITED(status) &&
                                            WEXITSTATUS(status) == kFailed
                                        ? output
                                        : "it made the compiler crash");
}

}  // namespace psa::grammar
