#ifndef PSA_CLI_BENCH_COMMAND_H_
#define PSA_CLI_BENCH_COMMAND_H_

#include "cli/command.h"

namespace psa {

// Adds `psa bench speed` and `psa bench load`.
void AddBenchCommand(Command& root);

}  // namespace psa

#endif  // PSA_CLI_BENCH_COMMAND_H_
