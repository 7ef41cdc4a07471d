#include <fcntl.h>
#include <unistd.h>

#include "absl/synchronization/mutex.h"
#include "cli/admin_command.h"
#include "cli/bench_command.h"
#include "cli/chat_command.h"
#include "cli/command.h"
#include "cli/doctor_command.h"
#include "cli/eval_command.h"
#include "cli/generate_command.h"
#include "cli/kvstore_command.h"
#include "cli/node_command.h"
#include "cli/scheduler_command.h"
#include "cli/serve_command.h"
#include "cli/version.h"
#include "cli/worker_command.h"

int main(int argc, char** argv) {
  // Else the first file to be opened would stand in for a stream that is
  // closed.
  for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; ++fd) {
    if (fcntl(fd, F_GETFD) == -1) open("/dev/null", O_RDONLY);
  }
  // Debian's Abseil is built to track the order of locks, in each of gRPC's.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  psa::Command root(
      "psa", "A long-context LLM server with progressive sparse attention");
  root.SetVersion(psa::kVersion);
  psa::AddServeCommand(root);
  psa::AddGenerateCommand(root);
  psa::AddChatCommand(root);
  psa::AddAdminCommand(root);
  psa::AddEvalCommand(root);
  psa::AddBenchCommand(root);
  psa::AddDoctorCommand(root);
  psa::AddSchedulerCommand(root);
  psa::AddNodeCommand(root);
  psa::AddWorkerCommand(root);
  psa::AddKvStoreCommand(root);
  return root.Main(argc, argv);
}
