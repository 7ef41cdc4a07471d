#ifndef PSA_CLI_COMMANDS_KVSTORE_H_
#define PSA_CLI_COMMANDS_KVSTORE_H_

#include "cli/flags/command.h"

namespace psa::cli {

void AddKvStoreCommand(Command& root);

// The flags that a supervisor takes on this command's behalf.
void AddKvStoreFlags(Command& command);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_KVSTORE_H_
