#include <fcntl.h>
#include <unistd.h>

#include "absl/synchronization/mutex.h"
#include "base/version.h"
#include "cli/commands/commands.h"
#include "cli/flags/command.h"

int main(int argc, char** argv) {
  // Else the first file to be opened would stand in for a stream that is
  // closed.
  for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; ++fd) {
    if (fcntl(fd, F_GETFD) == -1) open("/dev/null", O_RDONLY);
  }
  // Debian's Abseil is built to track the order of locks, in each of gRPC's.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  psa::cli::Command root(
      "psa", "A long-context LLM server with progressive sparse attention");
  root.SetVersion(psa::kVersion);
  psa::cli::AddServeCommand(root);
  psa::cli::AddGenerateCommand(root);
  psa::cli::AddChatCommand(root);
  psa::cli::AddPullCommand(root);
  psa::cli::AddModelsCommands(root);
  psa::cli::AddAdminCommand(root);
  psa::cli::AddEvalCommand(root);
  psa::cli::AddBenchCommand(root);
  psa::cli::AddDoctorCommand(root);
  psa::cli::AddSchedulerCommand(root);
  psa::cli::AddNodeCommand(root);
  psa::cli::AddWorkerCommand(root);
  psa::cli::AddKvStoreCommand(root);
  psa::cli::AddHelpCommands(root);
  return root.Main(argc, argv);
}
