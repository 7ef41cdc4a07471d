#include <utility>

#include "base/status_macros.h"
#include "cli/commands/commands.h"
#include "cli/flags/supervisor_flags.h"
#include "monitoring/metrics_socket.h"
#include "supervisor/stop_signals.h"

namespace psa::cli {
namespace {

absl::Status RunServer(const Command& command, const DaemonFlags& flags) {
  PSA_RETURN_IF_ERROR(flags.log.Apply("supervisor"));
  PSA_ASSIGN_OR_RETURN(Environment settings, SettingsForChildren(command));
  const supervisor::StopSignals signals;
  PSA_ASSIGN_OR_RETURN(supervisor::SupervisorOptions options,
                       OptionsForChildren(std::move(settings), flags.workers));
  options.with_scheduler = true;
  supervisor::Supervisor supervisor(std::move(options));
  PSA_ASSIGN_OR_RETURN(const auto metrics,
                       monitoring::MetricsSocket::Open(
                           supervisor.metrics_socket(),
                           [&supervisor] { return supervisor.MetricsText(); }));
  return supervisor.Serve(
      signals, [&supervisor] { AnnounceReady(supervisor.addresses()); });
}

}  // namespace

void AddServeCommand(Command& root) {
  Command& command = root.AddSubcommand(
      "serve", "Serve a model over HTTP and gRPC on this machine");
  auto& flags = command.Own<DaemonFlags>();
  flags.AddTo(command);
  AddFrontEndFlags(command);
  command.OnRun([&command, &flags] { return RunServer(command, flags); });
}

}  // namespace psa::cli
