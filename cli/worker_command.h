#ifndef PSA_CLI_WORKER_COMMAND_H_
#define PSA_CLI_WORKER_COMMAND_H_

#include "cli/command.h"

namespace psa {

void AddWorkerCommand(Command& root);

// The flags that a supervisor takes on this command's behalf.
void AddWorkerFlags(Command& command);

}  // namespace psa

#endif  // PSA_CLI_WORKER_COMMAND_H_
