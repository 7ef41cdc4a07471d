#ifndef PSA_CLI_EVAL_COMMAND_H_
#define PSA_CLI_EVAL_COMMAND_H_

#include "cli/command.h"

namespace psa {

// Adds `psa eval`.
void AddEvalCommand(Command& root);

}  // namespace psa

#endif  // PSA_CLI_EVAL_COMMAND_H_
