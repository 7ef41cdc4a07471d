#ifndef PSA_CLI_COMMANDS_ADMIN_H_
#define PSA_CLI_COMMANDS_ADMIN_H_

#include "cli/flags/command.h"

namespace psa::cli {

// Adds `psa admin` and the commands below it.
void AddAdminCommand(Command& root);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_ADMIN_H_
