// What the commands that start a supervisor have in common.

#ifndef PSA_CLI_FLAGS_SUPERVISOR_FLAGS_H_
#define PSA_CLI_FLAGS_SUPERVISOR_FLAGS_H_

#include <string>

#include "absl/status/statusor.h"
#include "cli/flags/command.h"
#include "cli/flags/log_flags.h"
#include "supervisor/supervisor.h"

namespace psa::cli {

// Adds the engine's and the cache's flags, which only the children use.
void AddChildFlags(Command& command);

// The flags given to `command`, with the model fetched and named by its path.
// See LocateModel for when to call it.
absl::StatusOr<Environment> SettingsForChildren(const Command& command);

// Hands those on to `workers` workers, or with 0, to one for each GPU. It
// checks the model, so that a bad file is reported once and not by each child.
absl::StatusOr<supervisor::SupervisorOptions> OptionsForChildren(
    Environment settings, int workers);

// The flags of `psa serve` and `psa node`.
struct DaemonFlags {
  // Adds --workers, the log's flags and the children's.
  void AddTo(Command& command);

  int workers = 0;
  LogFlags log;
};

// Prints the line that scripts wait for. `addresses` is `API=HOST:PORT` for
// each listener, with spaces between.
void AnnounceReady(const std::string& addresses);

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_SUPERVISOR_FLAGS_H_
