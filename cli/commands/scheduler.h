#ifndef PSA_CLI_COMMANDS_SCHEDULER_H_
#define PSA_CLI_COMMANDS_SCHEDULER_H_

#include "cli/flags/command.h"

namespace psa::cli {

// Adds `psa scheduler`.
void AddSchedulerCommand(Command& root);

// Adds the scheduler's flags that concern clients, to a command that only hands
// them on to a scheduler.
void AddFrontEndFlags(Command& command);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_SCHEDULER_H_
