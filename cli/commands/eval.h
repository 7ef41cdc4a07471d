#ifndef PSA_CLI_COMMANDS_EVAL_H_
#define PSA_CLI_COMMANDS_EVAL_H_

#include "cli/flags/command.h"

namespace psa::cli {

// Adds `psa eval`.
void AddEvalCommand(Command& root);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_EVAL_H_
