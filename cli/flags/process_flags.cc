#include "cli/flags/process_flags.h"

#include <fcntl.h>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "cli/flags/flag_bounds.h"
#include "cli/flags/tls_flags.h"

namespace psa::cli {

void AddTimeoutFlags(Command& command, supervisor::Timeouts& timeouts) {
  command.AddFlag("step-timeout", &timeouts.step_seconds,
                  "Seconds after which a step counts as hung");
  command.AddFlag("drain-timeout", &timeouts.drain_seconds,
                  "Seconds that running requests get after SIGTERM");
}

absl::Status CheckTimeouts(const supervisor::Timeouts& timeouts) {
  constexpr double kDay = 24 * 60 * 60;
  return CheckBounds({{"step-timeout", timeouts.step_seconds, 0.001, kDay},
                      {"drain-timeout", timeouts.drain_seconds, 0, kDay}});
}

absl::StatusOr<bool> ParseSpeculate(absl::string_view name) {
  if (name == "auto" || name == "off") return name == "auto";
  return absl::InvalidArgumentError(
      absl::StrCat("--speculate must be auto or off, not \"", name, "\""));
}

void SharedWorkerFlags::AddTo(Command& command) {
  engine.AddTo(command);
  command.AddFlag("audit-rate", &audit_rate,
                  "The share of decode steps that also measure the true "
                  "attention weight covered");
  command.AddFlag("speculate", &speculate,
                  "auto or off: whether decode steps verify drafts, which "
                  "changes no token");
  command.AddPathFlag("draft-model", &draft_model,
                      "A smaller model with the same tokenizer, to draft with; "
                      "named as --model is");
  command.AddFlag("no-reply-cache", &no_reply_cache,
                  "Keep replies out of the prefix cache, so that a chat's next "
                  "turn prefills them");
}

void SharedKvStoreFlags::AddTo(Command& command) {
  store.AddTo(command);
  command.AddFlag("kvstore-socket", &socket,
                  "The name of the kvstore's abstract Unix socket");
}

void LinkFlags::AddTo(Command& command) {
  command.AddFlag("scheduler", &scheduler,
                  "The scheduler's --worker-listen address");
  command.AddFlag("worker-secret", &secret,
                  "The scheduler's secret for workers");
  AddTlsFlags(command, tls);
  command.AddFlag("node-name", &node_name,
                  "What the scheduler calls this node; by default the host's "
                  "name");
  AddTimeoutFlags(command, timeouts);
}

absl::Status LinkFlags::Validate() const {
  if (scheduler.empty() || secret.empty()) {
    return absl::InvalidArgumentError(
        "--scheduler and --worker-secret are required");
  }
  return CheckTimeouts(timeouts);
}

void SupervisedFlags::AddTo(Command& command) {
  command.AddFlag("ready-fd", &ready_fd,
                  "A descriptor that is told this process's state each second");
  command.AddFlag("metrics-socket", &metrics_socket,
                  "An abstract Unix socket on which to give out metrics");
  log.AddTo(command);
}

absl::Status SupervisedFlags::Apply(absl::string_view process) const {
  PSA_RETURN_IF_ERROR(log.Apply(process));
  if (ready_fd >= 0 && fcntl(ready_fd, F_GETFD) == -1)
    return absl::InvalidArgumentError("--ready-fd is not an open descriptor");
  return absl::OkStatus();
}

}  // namespace psa::cli
