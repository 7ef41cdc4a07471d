#include "cli/child_process.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <cerrno>
#include <csignal>
#include <cstring>
#include <filesystem>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"

namespace psa {
namespace {

constexpr int kPatienceMilliseconds = 5000;

std::vector<std::string> Variables(const Environment& settings) {
  std::vector<std::string> variables;
  for (const auto& [name, value] : settings)
    variables.push_back(absl::StrCat(name, "=", value));
  for (char** entry = environ; *entry != nullptr; ++entry) {
    if (!settings.contains(std::string(*entry, std::strcspn(*entry, "="))))
      variables.emplace_back(*entry);
  }
  return variables;
}

std::vector<char*> Pointers(std::vector<std::string>& strings) {
  std::vector<char*> pointers(strings.size() + 1);
  for (size_t i = 0; i < strings.size(); ++i) pointers[i] = strings[i].data();
  return pointers;
}

}  // namespace

absl::StatusOr<Pipe> Pipe::Create() {
  int ends[2];
  if (pipe2(ends, O_CLOEXEC) != 0)
    return absl::ErrnoToStatus(errno, "cannot make a pipe");
  return Pipe{FileDescriptor(ends[0]), FileDescriptor(ends[1])};
}

absl::StatusOr<std::unique_ptr<ChildProcess>> ChildProcess::Start(
    const std::string& command, const Environment& settings, int passed_fd) {
  // By its real name, which is what `ps` and `top` then show.
  std::error_code error;
  const std::string program =
      std::filesystem::read_symlink("/proc/self/exe", error);
  if (error)
    return absl::ErrnoToStatus(error.value(), "cannot find this program");
  std::vector<std::string> arguments = {program, command};
  std::vector<std::string> variables = Variables(settings);
  const std::vector<char*> argv = Pointers(arguments);
  const std::vector<char*> envp = Pointers(variables);
  PSA_ASSIGN_OR_RETURN(Pipe lifeline, Pipe::Create());

  const pid_t parent = getpid();
  const pid_t pid = fork();
  if (pid < 0) return absl::ErrnoToStatus(errno, "cannot start a process");
  if (pid == 0) {
    // The parent may have died before the death signal was set.
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent) _exit(1);
    setsid();
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, nullptr);
    fcntl(lifeline.write_end.get(), F_SETFD, 0);
    if (passed_fd >= 0) fcntl(passed_fd, F_SETFD, 0);
    execve(argv[0], argv.data(), envp.data());
    _exit(127);
  }
  return std::unique_ptr<ChildProcess>(
      new ChildProcess(command, pid, std::move(lifeline.read_end)));
}

ChildProcess::~ChildProcess() {
  if (pid_ == 0) return;
  AskToStop();
  pollfd ended{lifeline(), POLLIN};
  if (TEMP_FAILURE_RETRY(poll(&ended, 1, kPatienceMilliseconds)) <= 0)
    kill(pid_, SIGKILL);
  Reap();
}

void ChildProcess::AskToStop() const {
  if (pid_ != 0) kill(pid_, SIGTERM);
}

std::string ChildProcess::Reap() {
  int status = 0;
  TEMP_FAILURE_RETRY(waitpid(pid_, &status, 0));
  pid_ = 0;
  if (WIFSIGNALED(status)) {
    return absl::StrCat("the ", command_, " was ended by signal ",
                        WTERMSIG(status), " (", strsignal(WTERMSIG(status)),
                        ")");
  }
  return absl::StrCat("the ", command_, " exited with status ",
                      WEXITSTATUS(status));
}

}  // namespace psa
