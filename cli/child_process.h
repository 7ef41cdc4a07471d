#ifndef PSA_CLI_CHILD_PROCESS_H_
#define PSA_CLI_CHILD_PROCESS_H_

#include <sys/types.h>

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "base/file_descriptor.h"
#include "cli/command.h"

namespace psa {

// This program, run again as `psa COMMAND`. The child is out of reach of the
// terminal's Ctrl-C, and the kernel kills it when the thread that started it
// ends.
class ChildProcess {
 public:
  // `settings` are added to this process's environment: unlike arguments, other
  // users cannot read them. The child inherits `passed_fd`, unless that is -1.
  static absl::StatusOr<std::unique_ptr<ChildProcess>> Start(
      const std::string& command, const Environment& settings, int passed_fd);

  // Asks the child to stop, and kills it if it has not within seconds.
  ~ChildProcess();

  void AskToStop() const;

  // Hangs up when the child ends.
  int lifeline() const { return lifeline_.get(); }

  // Waits for the end, and says how it came about.
  std::string Reap();

 private:
  ChildProcess(std::string command, pid_t pid, FileDescriptor lifeline)
      : command_(std::move(command)),
        pid_(pid),
        lifeline_(std::move(lifeline)) {}

  std::string command_;
  // 0 once reaped.
  pid_t pid_;
  FileDescriptor lifeline_;
};

// Both ends close on exec.
struct Pipe {
  static absl::StatusOr<Pipe> Create();

  FileDescriptor read_end;
  FileDescriptor write_end;
};

}  // namespace psa

#endif  // PSA_CLI_CHILD_PROCESS_H_
