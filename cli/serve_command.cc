#include "cli/serve_command.h"

#include "base/status_macros.h"
#include "cli/local_server.h"
#include "cli/scheduler_command.h"

namespace psa {

void AddServeCommand(Command& root) {
  Command& command = root.AddSubcommand(
      "serve", "Serve a model over HTTP and gRPC on this machine");
  LocalServer::AddFlags(command);
  AddFrontEndFlags(command);
  command.OnRun([&command]() -> absl::Status {
    PSA_ASSIGN_OR_RETURN(
        const auto server,
        LocalServer::Start(command, LocalServer::Reach::kPublic));
    return server->Wait();
  });
}

}  // namespace psa
