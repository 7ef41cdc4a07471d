#ifndef PSA_CLI_GENERATE_COMMAND_H_
#define PSA_CLI_GENERATE_COMMAND_H_

#include "cli/command.h"

namespace psa {

// Adds `psa generate`.
void AddGenerateCommand(Command& root);

}  // namespace psa

#endif  // PSA_CLI_GENERATE_COMMAND_H_
