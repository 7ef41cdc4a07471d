#ifndef PSA_CLI_COMMANDS_NODE_H_
#define PSA_CLI_COMMANDS_NODE_H_

#include "cli/flags/command.h"

namespace psa::cli {

void AddNodeCommand(Command& root);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_NODE_H_
