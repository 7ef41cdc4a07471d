#ifndef PSA_CLI_COMMANDS_WORKER_H_
#define PSA_CLI_COMMANDS_WORKER_H_

#include <string>

#include "absl/status/status.h"
#include "base/net/tls.h"
#include "cli/flags/command.h"
#include "supervisor/timeouts.h"

namespace psa::cli {

void AddWorkerCommand(Command& root);

// The flags that every supervisor takes on this command's behalf.
void AddWorkerFlags(Command& command);

// How a worker reaches its scheduler. `psa node` takes these too.
struct LinkFlags {
  void AddTo(Command& command);
  absl::Status Validate() const;

  std::string scheduler;
  std::string secret;
  ClientTls tls;
  // Empty for the host's name.
  std::string node_name;
  supervisor::Timeouts timeouts;
};

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_WORKER_H_
