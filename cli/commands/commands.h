#ifndef PSA_CLI_COMMANDS_COMMANDS_H_
#define PSA_CLI_COMMANDS_COMMANDS_H_

#include "cli/flags/command.h"

namespace psa::cli {

// Each adds one command of `psa`, and is defined in the file of that name.
void AddAdminCommand(Command& root);
void AddBenchCommand(Command& root);
void AddChatCommand(Command& root);
void AddDoctorCommand(Command& root);
void AddEvalCommand(Command& root);
void AddGenerateCommand(Command& root);
void AddKvStoreCommand(Command& root);
void AddNodeCommand(Command& root);
void AddPullCommand(Command& root);
void AddSchedulerCommand(Command& root);
void AddServeCommand(Command& root);
void AddWorkerCommand(Command& root);
// `help`, `completion` and `man`.
void AddHelpCommands(Command& root);
// `list` and `rm`.
void AddModelsCommands(Command& root);

// Adds the scheduler's flags that concern clients, to a command that only hands
// them on to a scheduler.
void AddFrontEndFlags(Command& command);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_COMMANDS_H_
