#include "cli/scheduler_command.h"

#include <fcntl.h>
#include <sys/resource.h>

#include <csignal>
#include <cstdio>

#include "base/file_descriptor.h"
#include "base/status_macros.h"
#include "cli/stop_signals.h"
#include "monitoring/log.h"
#include "scheduler/server.h"

namespace psa {
namespace {

struct SchedulerFlags {
  SchedulerServerOptions server;
  int ready_fd = -1;
  bool quiet = false;
};

void AddFrontEndFlags(Command& command, SchedulerServerOptions& options) {
  command.AddFlag("host", &options.host, "The address to listen on");
  command.AddFlag("port", &options.http_port, "The HTTP port; 0 for any");
  command.AddFlag("grpc-port", &options.grpc_port, "The gRPC port; 0 for any");
  command.AddFlag("api-key", &options.api_key,
                  "A key that clients must send as a bearer token");
  command.AddFlag("chat-template", &options.chat_template_path,
                  "A Jinja file to use in place of the model's chat template");
  command.AddFlag("served-model-name", &options.model_name,
                  "The model's name in the APIs; by default its file's");
  command.AddFlag("max-queue", &options.batching.max_queue,
                  "The most requests that wait; more are refused");
  command.AddFlag(
      "prefill-chunk", &options.batching.prefill_chunk,
      "The most prompt tokens in a step while other requests decode");
}

absl::Status Validate(const SchedulerFlags& flags) {
  const SchedulerServerOptions& server = flags.server;
  const std::pair<bool, const char*> rules[] = {
      {!server.model_path.empty(), "--model is required"},
      {!server.worker_target.empty(), "--worker-listen is required"},
      {!server.worker_secret.empty(), "--worker-secret is required"},
      {server.batching.max_queue >= 0, "--max-queue must be at least 0"},
      {server.batching.prefill_chunk >= 1,
       "--prefill-chunk must be at least 1"},
      {flags.ready_fd < 0 || fcntl(flags.ready_fd, F_GETFD) != -1,
       "--ready-fd is not an open descriptor"},
  };
  for (const auto& [holds, problem] : rules) {
    if (!holds) return absl::InvalidArgumentError(problem);
  }
  return absl::OkStatus();
}

// The usual soft limit of 1,024 is below the number of connections allowed.
void RaiseDescriptorLimit() {
  rlimit limit = {};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

absl::Status RunScheduler(SchedulerFlags flags) {
  ConfigureLog("scheduler", flags.quiet ? LogLevel::kWarning : LogLevel::kInfo);
  PSA_RETURN_IF_ERROR(Validate(flags));
  RaiseDescriptorLimit();
  std::signal(SIGPIPE, SIG_IGN);
  const StopSignals stop;

  FileDescriptor ready(flags.ready_fd);
  flags.server.on_ready = [&ready](const std::string& addresses) {
    if (ready.valid()) dprintf(ready.get(), "%s\n", addresses.c_str());
    ready = FileDescriptor();
  };
  PSA_ASSIGN_OR_RETURN(const auto server, SchedulerServer::Start(flags.server));
  stop.Wait();
  return absl::OkStatus();
}

}  // namespace

void AddFrontEndFlags(Command& command) {
  AddFrontEndFlags(command, command.Own<SchedulerServerOptions>());
}

void AddSchedulerCommand(Command& root) {
  Command& command = root.AddSubcommand(
      "scheduler", "Run the public APIs and the queue, for workers to join");
  auto& flags = command.Own<SchedulerFlags>();
  command.AddFlag("model", &flags.server.model_path,
                  "A GGUF file or a Hugging Face folder");
  AddFrontEndFlags(command, flags.server);
  command.AddFlag("worker-listen", &flags.server.worker_target,
                  "Where workers join: HOST:PORT or unix-abstract:NAME");
  command.AddFlag("worker-secret", &flags.server.worker_secret,
                  "What a worker must know to join");
  command.AddFlag("private-listen", &flags.server.private_target,
                  "Serve gRPC at this address alone, and no HTTP");
  command.AddFlag(
      "ready-fd", &flags.ready_fd,
      "A descriptor that is told the addresses once a worker joins");
  command.AddFlag("quiet", &flags.quiet, "Log only warnings and errors");
  command.OnRun([&flags] { return RunScheduler(flags); });
}

}  // namespace psa
