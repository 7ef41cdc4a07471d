#ifndef PSA_CLI_COMMANDS_SERVE_H_
#define PSA_CLI_COMMANDS_SERVE_H_

#include "cli/flags/command.h"

namespace psa::cli {

void AddServeCommand(Command& root);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_SERVE_H_
