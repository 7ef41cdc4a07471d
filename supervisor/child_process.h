#ifndef PSA_SUPERVISOR_CHILD_PROCESS_H_
#define PSA_SUPERVISOR_CHILD_PROCESS_H_

#include <sys/types.h>

#include <memory>
#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "base/file_descriptor.h"
#include "base/system.h"

namespace psa::supervisor {

// How a process ended.
struct ProcessEnd {
  // Such as "exited with status 1".
  std::string text;
  // Unset if a signal ended it.
  std::optional<int> exit_status;
};

// This program, run again as `psa COMMAND`. The child is out of reach of the
// terminal's Ctrl-C, and the kernel kills it when the thread that started it
// ends.
class ChildProcess {
 public:
  // `settings` are added to this process's environment: unlike arguments, other
  // users cannot read them. The child also gets a pipe as its --ready-fd.
  static absl::StatusOr<std::unique_ptr<ChildProcess>> Start(
      const std::string& command, Environment settings);

  // Kills the child, unless it was reaped.
  ~ChildProcess();

  pid_t pid() const { return pid_; }
  void Signal(int signal) const;

  // Hangs up when the child ends.
  int lifeline() const { return lifeline_.get(); }

  // Readable when ReadReport has work; -1 once the child has closed its end.
  int reports() const { return reports_.get(); }
  // The latest whole line that came since the last call. It does not block.
  std::optional<std::string> ReadReport();

  // Waits for the end.
  ProcessEnd Reap();

 private:
  ChildProcess(pid_t pid, FileDescriptor lifeline, FileDescriptor reports)
      : pid_(pid),
        lifeline_(std::move(lifeline)),
        reports_(std::move(reports)) {}

  // 0 once reaped.
  pid_t pid_;
  FileDescriptor lifeline_;
  FileDescriptor reports_;
  std::string partial_line_;
};

}  // namespace psa::supervisor

#endif  // PSA_SUPERVISOR_CHILD_PROCESS_H_
