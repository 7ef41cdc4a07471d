#ifndef PSA_SUPERVISOR_TIMEOUTS_H_
#define PSA_SUPERVISOR_TIMEOUTS_H_

#include <chrono>

#include "absl/status/statusor.h"
#include "cli/flags/command.h"

namespace psa::supervisor {

// The time limits on which a worker and its supervisor must agree.
struct Timeouts {
  // What a child that is given `settings` will take its limits to be.
  static absl::StatusOr<Timeouts> From(const cli::Environment& settings);

  // Adds --step-timeout and --drain-timeout.
  void AddTo(cli::Command& command);
  absl::Status Validate() const;

  std::chrono::steady_clock::duration step() const;
  std::chrono::steady_clock::duration drain() const;

  double step_seconds = 120;
  double drain_seconds = 30;
};

}  // namespace psa::supervisor

#endif  // PSA_SUPERVISOR_TIMEOUTS_H_
