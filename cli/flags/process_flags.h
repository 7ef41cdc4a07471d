// The flags of a server's processes.

#ifndef PSA_CLI_FLAGS_PROCESS_FLAGS_H_
#define PSA_CLI_FLAGS_PROCESS_FLAGS_H_

#include <string>

#include "base/net/tls.h"
#include "cli/flags/command.h"
#include "cli/flags/engine_flags.h"
#include "cli/flags/log_flags.h"
#include "cli/flags/store_flags.h"
#include "supervisor/timeouts.h"

namespace psa::cli {

// --step-timeout and --drain-timeout.
void AddTimeoutFlags(Command& command, supervisor::Timeouts& timeouts);
absl::Status CheckTimeouts(const supervisor::Timeouts& timeouts);

// Whether a value of --speculate turns it on.
absl::StatusOr<bool> ParseSpeculate(absl::string_view name);

// What a supervisor takes on its workers' behalf, and on its kvstore's.
struct SharedWorkerFlags {
  void AddTo(Command& command);

  EngineFlags engine;
  double audit_rate = 0.01;
  std::string speculate = "auto";
  std::string draft_model;
  bool no_reply_cache = false;
};
struct SharedKvStoreFlags {
  void AddTo(Command& command);

  StoreFlags store;
  std::string socket;
};

// How a worker reaches its scheduler. `psa node` takes these too.
struct LinkFlags {
  void AddTo(Command& command);
  absl::Status Validate() const;

  std::string scheduler;
  std::string secret;
  ClientTls tls;
  // Empty for the host's name.
  std::string node_name;
  supervisor::Timeouts timeouts;
};

// What a supervisor gives a worker or a kvstore.
struct SupervisedFlags {
  // Adds --ready-fd, --metrics-socket and the log's flags.
  void AddTo(Command& command);

  // Checks the flags and sets up the log.
  absl::Status Apply(absl::string_view process) const;

  int ready_fd = -1;
  std::string metrics_socket;
  LogFlags log;
};

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_PROCESS_FLAGS_H_
