#ifndef PSA_CLI_COMMANDS_GENERATE_H_
#define PSA_CLI_COMMANDS_GENERATE_H_

#include "cli/flags/command.h"

namespace psa::cli {

// Adds `psa generate`.
void AddGenerateCommand(Command& root);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_GENERATE_H_
