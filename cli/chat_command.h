#ifndef PSA_CLI_CHAT_COMMAND_H_
#define PSA_CLI_CHAT_COMMAND_H_

#include "cli/command.h"

namespace psa {

// Adds `psa chat`.
void AddChatCommand(Command& root);

}  // namespace psa

#endif  // PSA_CLI_CHAT_COMMAND_H_
