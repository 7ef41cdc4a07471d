#ifndef PSA_CLI_COMMANDS_GENERATE_H_
#define PSA_CLI_COMMANDS_GENERATE_H_

#include "cli/flags/command.h"

namespace psa {

// Adds `psa generate`.
void AddGenerateCommand(Command& root);

}  // namespace psa

#endif  // PSA_CLI_COMMANDS_GENERATE_H_
