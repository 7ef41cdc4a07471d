#ifndef PSA_CLI_COMMANDS_BENCH_H_
#define PSA_CLI_COMMANDS_BENCH_H_

#include "cli/flags/command.h"

namespace psa::cli {

// Adds `psa bench speed` and `psa bench load`.
void AddBenchCommand(Command& root);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_BENCH_H_
