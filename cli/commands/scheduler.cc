#include <fcntl.h>
#include <poll.h>
#include <sys/resource.h>

#include <algorithm>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <optional>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/file_descriptor.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "cli/commands/commands.h"
#include "cli/flags/flag_bounds.h"
#include "cli/flags/log_flags.h"
#include "cli/flags/model_flags.h"
#include "cli/flags/process_flags.h"
#include "cli/flags/tls_flags.h"
#include "scheduler/server.h"
#include "supervisor/stop_signals.h"
#include "supervisor/timeouts.h"

namespace psa::cli {
namespace {

struct SchedulerFlags {
  scheduler::SchedulerServerOptions server;
  ModelFlags model;
  supervisor::Timeouts timeouts;
  int ready_fd = -1;
  bool heartbeat = false;
  LogFlags log;
  std::string metrics_sockets;
  std::string allowed_origins;
  std::string reasoning_field = "both";
  std::string chat_date;
  std::optional<int> top_k;
};

void AddSamplingFlags(Command& command, SchedulerFlags& flags) {
  const auto add = [&](const std::string& name, auto* value) {
    command.AddFlag(
        "default-" + name, value,
        absl::StrCat("The ", name, " of a request that gives none"));
  };
  model::SamplingDefaults& sampling = flags.server.sampling;
  add("temperature", &sampling.temperature);
  add("top-k", &flags.top_k);
  add("top-p", &sampling.top_p);
  add("min-p", &sampling.min_p);
  add("repetition-penalty", &sampling.repetition_penalty);
  add("max-tokens", &flags.server.max_tokens);
}

void AddFrontEndFlags(Command& command, SchedulerFlags& flags) {
  scheduler::SchedulerServerOptions& options = flags.server;
  command.AddFlag("host", &options.host, "The address to listen on");
  command.AddFlag("port", &options.http_port, "The HTTP port; 0 for any");
  command.AddFlag("grpc-port", &options.grpc_port, "The gRPC port; 0 for any");
  command.AddFlag("api-key", &options.api_key,
                  "A key that clients must send as a bearer token");
  command.AddFlag(
      "admin-secret", &options.admin_secret,
      "Take admin calls on the gRPC port too, with this bearer token");
  AddTlsFlags(command, options.tls);
  command.AddFlag("allowed-origins", &flags.allowed_origins,
                  "The origins whose pages may call the server from a browser, "
                  "separated by commas; * for all");
  command.AddFlag(
      "reasoning-field", &flags.reasoning_field,
      "Where a chat completion has its thoughts: reasoning_content, "
      "reasoning or both");
  command.AddPathFlag(
      "chat-template", &options.chat_template_path,
      "A Jinja file to use in place of the model's chat template");
  command.AddFlag("chat-date", &flags.chat_date,
                  "The date that chat templates show, as YYYY-MM-DD, so that "
                  "cached prompts outlast the day; by default today");
  command.AddFlag("served-model-name", &options.model_name,
                  "The model's name in the APIs; by default its file's, or its "
                  "name on the hub");
  command.AddFlag("ignore-model-sampling", &options.ignore_model_sampling,
                  "Do not take sampling defaults from the model's files");
  AddSamplingFlags(command, flags);
  command.AddFlag("no-ui", &options.no_page, "Serve no chat page at /");
  command.AddFlag("max-queue", &options.dispatch.max_queue,
                  "The most requests that wait; more are refused");
  command.AddFlag(
      "prefill-time", &options.dispatch.prefill.seconds,
      "The seconds that a step spends on prompts while other requests decode");
  command.AddFlag("prefill-chunk", &options.dispatch.prefill.chunk,
                  "The prompt tokens in such a step; 0 for as many as fit "
                  "--prefill-time");
  command.AddFlag(
      "worker-wait", &options.dispatch.worker_wait_seconds,
      "The seconds that requests wait for a lost worker to be replaced");
  AddTimeoutFlags(command, flags.timeouts);
}

absl::Status Validate(const SchedulerFlags& flags) {
  const scheduler::SchedulerServerOptions& server = flags.server;
  const std::pair<bool, const char*> rules[] = {
      {!server.worker_target.empty(), "--worker-listen is required"},
      {!server.worker_secret.empty(), "--worker-secret is required"},
      {server.dispatch.max_queue >= 0, "--max-queue must be at least 0"},
      {server.dispatch.prefill.chunk >= 0,
       "--prefill-chunk must be at least 0"},
      {flags.reasoning_field == "both" ||
           std::ranges::count(server.reasoning_keys, flags.reasoning_field) > 0,
       "--reasoning-field must be reasoning_content, reasoning or both"},
      {flags.ready_fd < 0 || fcntl(flags.ready_fd, F_GETFD) != -1,
       "--ready-fd is not an open descriptor"},
  };
  for (const auto& [holds, problem] : rules) {
    if (!holds) return absl::InvalidArgumentError(problem);
  }
  PSA_RETURN_IF_ERROR(CheckTimeouts(flags.timeouts));
  const model::SamplingDefaults& sampling = server.sampling;
  return CheckBounds(
      {{"default-temperature", sampling.temperature.value_or(1), 0, 100},
       {"default-top-k", 1.0 * flags.top_k.value_or(0), 0, 1e9},
       {"default-top-p", sampling.top_p.value_or(1), 0.001, 1},
       {"default-min-p", sampling.min_p.value_or(0), 0, 1},
       {"default-repetition-penalty", sampling.repetition_penalty.value_or(1),
        0.01, 100},
       {"default-max-tokens", 1.0 * server.max_tokens.value_or(1), 1, 1e9},
       {"worker-wait", server.dispatch.worker_wait_seconds, 0, 86400},
       {"prefill-time", server.dispatch.prefill.seconds, 0.001, 60}});
}

absl::StatusOr<absl::CivilDay> ParseDate(const std::string& text) {
  if (absl::CivilDay date; absl::ParseCivilTime(text, &date)) return date;
  return absl::InvalidArgumentError(
      "--chat-date must be a date such as 2026-01-31");
}

// The usual soft limit of 1,024 is below the number of connections allowed.
void RaiseDescriptorLimit() {
  rlimit limit = {};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

// Returns when the requests have ended, the time is up, or another signal
// comes.
void Drain(scheduler::SchedulerServer& server,
           const supervisor::Timeouts& timeouts,
           const supervisor::StopSignals& signals) {
  server.StopAccepting();
  if (server.idle()) return;
  Log(LogLevel::kInfo, "draining",
      {{"timeout_seconds", timeouts.drain_seconds}});
  const auto deadline = std::chrono::steady_clock::now() + timeouts.drain();
  pollfd another_signal = {signals.fd(), POLLIN};
  while (!server.idle() && std::chrono::steady_clock::now() < deadline) {
    if (poll(&another_signal, 1, /*timeout=*/20) > 0) return;
  }
}

absl::Status RunScheduler(SchedulerFlags flags) {
  // With epoll, gRPC's threads take turns at one set of sockets, and each of a
  // worker's results wakes several of them. With poll, each server has its own.
  setenv("GRPC_POLL_STRATEGY", "poll", /*replace=*/0);
  PSA_RETURN_IF_ERROR(flags.log.Apply("scheduler"));
  PSA_RETURN_IF_ERROR(Validate(flags));
  if (!flags.chat_date.empty()) {
    PSA_ASSIGN_OR_RETURN(flags.server.chat_date, ParseDate(flags.chat_date));
  }
  PSA_ASSIGN_OR_RETURN(const LocatedModel model, flags.model.Locate());
  flags.server.model_path = model.path;
  flags.server.rope = flags.model.rope();
  flags.server.sampling.top_k = flags.top_k;
  if (flags.server.model_name.empty()) flags.server.model_name = model.hub_name;
  flags.server.dispatch.step_timeout_seconds = flags.timeouts.step_seconds;
  flags.server.metrics_sockets =
      absl::StrSplit(flags.metrics_sockets, ',', absl::SkipEmpty());
  flags.server.allowed_origins =
      absl::StrSplit(flags.allowed_origins, ',', absl::SkipWhitespace());
  if (flags.reasoning_field != "both")
    flags.server.reasoning_keys = {flags.reasoning_field};
  RaiseDescriptorLimit();
  std::signal(SIGPIPE, SIG_IGN);
  const supervisor::StopSignals stop;

  FileDescriptor ready(flags.ready_fd);
  flags.server.on_heartbeat = [&](const std::string& addresses) {
    if (ready.valid()) dprintf(ready.get(), "%s\n", addresses.c_str());
    if (!flags.heartbeat) ready = FileDescriptor();
  };
  PSA_ASSIGN_OR_RETURN(const auto server,
                       scheduler::SchedulerServer::Start(flags.server));
  if (stop.Wait() == SIGTERM) Drain(*server, flags.timeouts, stop);
  return absl::OkStatus();
}

}  // namespace

void AddFrontEndFlags(Command& command) {
  AddFrontEndFlags(command, command.Own<SchedulerFlags>());
}

void AddSchedulerCommand(Command& root) {
  Command& command = root.AddSubcommand(
      "scheduler", "Run the public APIs and the queue, for workers to join");
  auto& flags = command.Own<SchedulerFlags>();
  flags.model.AddTo(command);
  AddFrontEndFlags(command, flags);
  command.AddFlag("worker-listen", &flags.server.worker_target,
                  "Where workers join: HOST:PORT or unix-abstract:NAME");
  command.AddFlag("worker-secret", &flags.server.worker_secret,
                  "What a worker must know to join");
  command.AddFlag("private-listen", &flags.server.private_target,
                  "Serve gRPC at this address alone, and no HTTP");
  command.AddFlag(
      "ready-fd", &flags.ready_fd,
      "A descriptor that is told the addresses once a worker joins");
  command.AddFlag("heartbeat", &flags.heartbeat,
                  "Keep --ready-fd open, and tell it again each second");
  command.AddFlag(
      "metrics-sockets", &flags.metrics_sockets,
      "Other processes' sockets, separated by commas, for /metrics to show");
  flags.log.AddTo(command);
  command.OnRun([&command, &flags] {
    PSA_RETURN_IF_ERROR(RequireModel(command));
    return RunScheduler(flags);
  });
}

}  // namespace psa::cli
