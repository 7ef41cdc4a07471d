#ifndef PSA_CLI_COMMANDS_CHAT_H_
#define PSA_CLI_COMMANDS_CHAT_H_

#include "cli/flags/command.h"

namespace psa::cli {

// Adds `psa chat`.
void AddChatCommand(Command& root);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_CHAT_H_
