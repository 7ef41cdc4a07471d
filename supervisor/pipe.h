#ifndef PSA_SUPERVISOR_PIPE_H_
#define PSA_SUPERVISOR_PIPE_H_

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>

#include "absl/status/statusor.h"
#include "base/file_descriptor.h"

namespace psa::supervisor {

// Neither end blocks, and both close on exec. Closing the write end wakes
// whoever polls the read end.
struct Pipe {
  static absl::StatusOr<Pipe> Create() {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0)
      return absl::ErrnoToStatus(errno, "cannot make a pipe");
    return Pipe{FileDescriptor(ends[0]), FileDescriptor(ends[1])};
  }

  FileDescriptor read_end;
  FileDescriptor write_end;
};

}  // namespace psa::supervisor

#endif  // PSA_SUPERVISOR_PIPE_H_
