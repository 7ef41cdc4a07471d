#ifndef PSA_CLI_COMMANDS_DOCTOR_H_
#define PSA_CLI_COMMANDS_DOCTOR_H_

#include "cli/flags/command.h"

namespace psa::cli {

// Adds `psa doctor`.
void AddDoctorCommand(Command& root);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_DOCTOR_H_
