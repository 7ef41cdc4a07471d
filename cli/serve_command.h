#ifndef PSA_CLI_SERVE_COMMAND_H_
#define PSA_CLI_SERVE_COMMAND_H_

#include "cli/command.h"

namespace psa {

void AddServeCommand(Command& root);

}  // namespace psa

#endif  // PSA_CLI_SERVE_COMMAND_H_
