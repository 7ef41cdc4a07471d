#include <filesystem>
#include <string>
#include <system_error>
#include <utility>

#include "base/status_macros.h"
#include "cli/commands/commands.h"
#include "cli/flags/supervisor_flags.h"
#include "cli/output/console.h"
#include "cli/output/welcome.h"
#include "client/admin_client.h"
#include "monitoring/metrics_socket.h"
#include "supervisor/stop_signals.h"

namespace psa::cli {
namespace {

// What is known of the server before it starts.
StartedServer Describe(const Command& command, const model::Model& model) {
  StartedServer server = {.has_tls = command.Given("tls-cert"),
                          .has_api_key = command.Given("api-key"),
                          .has_chat_template = command.Given("chat-template") ||
                                               !model.chat_template().empty(),
                          .has_page = !command.Given("no-ui")};
  for (const std::string& file : model.files()) {
    std::error_code error;
    const uintmax_t bytes = std::filesystem::file_size(file, error);
    if (!error) server.model_bytes += static_cast<int64_t>(bytes);
  }
  return server;
}

absl::Status ShowWelcome(StartedServer server,
                         const supervisor::Supervisor& supervisor) {
  server.address = supervisor.AddressOf("http");
  client::AdminClient::Options options = {.timeout_seconds = 2};
  options.server = supervisor.AddressOf("grpc");
  // Only the workers know what context and pool they got.
  PSA_ASSIGN_OR_RETURN(const auto admin, client::AdminClient::Connect(options));
  PSA_ASSIGN_OR_RETURN(server.status, admin->GetStatus());
  Tell(Welcome(server));
  return absl::OkStatus();
}

absl::Status RunServer(const Command& command, const DaemonFlags& flags) {
  PSA_RETURN_IF_ERROR(flags.log.Apply("supervisor"));
  PSA_ASSIGN_OR_RETURN(Environment settings, SettingsForChildren(command));
  const supervisor::StopSignals signals;
  PSA_ASSIGN_OR_RETURN(supervisor::SupervisorOptions options,
                       OptionsForChildren(std::move(settings), flags.workers));
  options.with_scheduler = true;
  const StartedServer server = Describe(command, *options.model);
  supervisor::Supervisor supervisor(std::move(options));
  PSA_ASSIGN_OR_RETURN(const auto metrics,
                       monitoring::MetricsSocket::Open(
                           supervisor.metrics_socket(),
                           [&supervisor] { return supervisor.MetricsText(); }));
  return supervisor.Serve(signals, [&] {
    AnnounceReady(supervisor.addresses());
    // It serves all the same if this fails.
    if (flags.log.is_for_people())
      ShowWelcome(server, supervisor).IgnoreError();
  });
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
