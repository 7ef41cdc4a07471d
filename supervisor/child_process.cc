#include "supervisor/child_process.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <cerrno>
#include <csignal>
#include <cstring>
#include <filesystem>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "supervisor/pipe.h"

namespace psa::supervisor {
namespace {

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

// Opens this very program, even after an upgrade has replaced its file, so that
// a restarted child is of the same version as its siblings.
constexpr char kThisProgram[] = "/proc/self/exe";

}  // namespace

absl::StatusOr<std::unique_ptr<ChildProcess>> ChildProcess::Start(
    const std::string& command, Environment settings) {
  std::error_code error;
  const std::string link = std::filesystem::read_symlink(kThisProgram, error);
  if (error)
    return absl::ErrnoToStatus(error.value(), "cannot find this program");
  const std::string name(absl::StripSuffix(link, " (deleted)"));
  // By its real name while it has one, which is what `top` then shows.
  const char* const program = name == link ? name.c_str() : kThisProgram;

  PSA_ASSIGN_OR_RETURN(Pipe lifeline, Pipe::Create());
  PSA_ASSIGN_OR_RETURN(Pipe reports, Pipe::Create());
  settings["PSA_READY_FD"] = std::to_string(reports.write_end.get());
  std::vector<std::string> arguments = {name, command};
  std::vector<std::string> variables = Variables(settings);
  const std::vector<char*> argv = Pointers(arguments);
  const std::vector<char*> envp = Pointers(variables);

  const pid_t parent = getpid();
  const pid_t pid = fork();
  if (pid < 0) return absl::ErrnoToStatus(errno, "cannot start a process");
  if (pid == 0) {
    // The parent may have died before the death signal was set.
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent) _exit(1);
    setsid();
    // A shell starts a background job with SIGINT ignored, and a child that
    // inherited that would miss a stop that comes as it starts.
    signal(SIGINT, SIG_DFL);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, nullptr);
    fcntl(lifeline.write_end.get(), F_SETFD, 0);
    fcntl(reports.write_end.get(), F_SETFD, 0);
    execve(program, argv.data(), envp.data());
    _exit(127);
  }
  return std::unique_ptr<ChildProcess>(new ChildProcess(
      pid, std::move(lifeline.read_end), std::move(reports.read_end)));
}

ChildProcess::~ChildProcess() {
  if (pid_ == 0) return;
  Signal(SIGKILL);
  Reap();
}

void ChildProcess::Signal(int signal) const {
  if (pid_ != 0) kill(pid_, signal);
}

std::optional<std::string> ChildProcess::ReadReport() {
  char buffer[4096];
  const ssize_t size = read(reports(), buffer, sizeof(buffer));
  if (size == 0) reports_ = FileDescriptor();
  std::optional<std::string> line;
  for (ssize_t i = 0; i < size; ++i) {
    if (buffer[i] == '\n') {
      line = std::exchange(partial_line_, "");
    } else {
      partial_line_ += buffer[i];
    }
  }
  return line;
}

ProcessEnd ChildProcess::Reap() {
  int status = 0;
  TEMP_FAILURE_RETRY(waitpid(pid_, &status, 0));
  pid_ = 0;
  if (WIFSIGNALED(status)) {
    return {absl::StrCat("was ended by signal ", WTERMSIG(status), " (",
                         strsignal(WTERMSIG(status)), ")")};
  }
  return {absl::StrCat("exited with status ", WEXITSTATUS(status)),
          WEXITSTATUS(status)};
}

}  // namespace psa::supervisor
