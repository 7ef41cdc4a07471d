#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <iostream>
#include <thread>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "cli/commands/commands.h"
#include "cli/flags/flag_bounds.h"
#include "cli/flags/tls_flags.h"
#include "cli/output/admin_output.h"
#include "cli/output/console.h"
#include "client/admin_client.h"

namespace psa::cli {
namespace {

constexpr int kMostIds = 10'000;

struct Flags {
  client::AdminClient::Options client;
  bool json = false;
  // Of single commands.
  std::vector<std::string> arguments;
  std::string worker;
  double interval = 1;
  std::optional<int> count;
  bool undo = false;
  bool wait = false;
  bool all = false;
};

void Sleep(double seconds) {
  std::this_thread::sleep_for(std::chrono::duration<double>(seconds));
}

// One run of a command.
class Admin {
 public:
  Admin(const Flags& flags, client::AdminClient& client)
      : flags_(flags),
        client_(client),
        output_(flags.json ? AdminJson() : AdminTables()) {}

  absl::Status Stats() {
    // A worker that hangs must not hide the rest.
    constexpr double kTimeoutSeconds = 5;
    v1::CacheCommand command;
    command.mutable_layers();
    PSA_ASSIGN_OR_RETURN(const std::vector<std::string> workers,
                         ChosenWorkers());
    CacheReports layers;
    for (const std::string& worker : workers) {
      if (auto report =
              client_.RunCacheCommand(worker, command, kTimeoutSeconds);
          report.ok()) {
        layers[worker] = *std::move(report);
      } else {
        std::cerr << Printable(absl::StrCat("No layers from worker ", worker,
                                            ": ", report.status().message()))
                  << "\n";
      }
    }
    // Asked last, since those steps brought the tiers up to date.
    PSA_ASSIGN_OR_RETURN(v1::GetStatusResponse status, client_.GetStatus());
    auto& rows = *status.mutable_workers();
    rows.erase(std::remove_if(
                   rows.begin(), rows.end(),
                   [&](const v1::WorkerStatus& row) { return !IsChosen(row); }),
               rows.end());
    return Print(output_.Stats(status, layers));
  }

  absl::Status Top() {
    const bool live = !flags_.json && isatty(STDOUT_FILENO) != 0;
    const int frames = flags_.count.value_or(live ? 0 : 1);
    TopFrame frame;
    PSA_ASSIGN_OR_RETURN(frame.status, client_.GetStatus());
    for (int64_t shown = 0; frames == 0 || shown < frames; ++shown) {
      Sleep(flags_.interval);
      frame.before = frame.status;
      PSA_ASSIGN_OR_RETURN(frame.status, client_.GetStatus());
      PSA_ASSIGN_OR_RETURN(frame.requests, client_.ListRequests());
      constexpr char kClearScreen[] = "\x1b[H\x1b[2J";
      PSA_RETURN_IF_ERROR(Print((live        ? kClearScreen
                                 : shown > 0 ? "\n"
                                             : "") +
                                output_.Top(frame)));
    }
    return absl::OkStatus();
  }

  absl::Status Requests() {
    PSA_ASSIGN_OR_RETURN(const auto list, client_.ListRequests());
    return Print(output_.Requests(list));
  }

  absl::Status Workers() {
    PSA_ASSIGN_OR_RETURN(const auto status, client_.GetStatus());
    return Print(output_.Workers(status));
  }

  // One that has ended already does not spare the others.
  absl::Status Cancel() {
    v1::CancelRequestResponse total;
    absl::Status first_error;
    for (const std::string& id : flags_.arguments) {
      const auto response = client_.Cancel(id);
      first_error.Update(response.status());
      if (response.ok())
        total.set_cancelled(total.cancelled() + response->cancelled());
    }
    if (total.cancelled() > 0)
      first_error.Update(Print(output_.Cancelled(total)));
    return first_error;
  }

  absl::Status Drain() {
    if (flags_.wait && flags_.undo)
      return absl::InvalidArgumentError("give --wait or --undo, not both");
    v1::DrainRequest request;
    if (!flags_.arguments.empty()) request.set_worker(flags_.arguments.front());
    request.set_undo(flags_.undo);
    PSA_ASSIGN_OR_RETURN(v1::DrainResponse response, client_.Drain(request));
    while (flags_.wait && response.requests() > 0) {
      Sleep(0.2);
      PSA_ASSIGN_OR_RETURN(const auto list, client_.ListRequests());
      response.set_requests(std::ranges::count_if(
          list.requests(), [&](const v1::RequestStatus& row) {
            return request.worker().empty() || row.worker() == request.worker();
          }));
    }
    return Print(output_.Drained(request, response));
  }

  absl::Status ListCache() {
    v1::CacheCommand command;
    command.mutable_list();
    return RunOnWorkers(command, &AdminOutput::Prompts).status();
  }

  absl::Status EvictCache() {
    if (flags_.all != flags_.arguments.empty()) {
      return absl::InvalidArgumentError(
          "give either ids from `psa admin cache list`, or --all");
    }
    v1::CacheCommand command;
    command.mutable_evict()->set_all(flags_.all);
    for (const std::string& text : flags_.arguments) {
      uint64_t id = 0;
      if (!absl::SimpleHexAtoi(text, &id)) {
        return absl::InvalidArgumentError(absl::StrCat(
            "\"", text, "\" is no id from `psa admin cache list`"));
      }
      command.mutable_evict()->add_ids(id);
    }
    return RunOnWorkers(command, &AdminOutput::Evicted).status();
  }

  absl::Status VerifyCache() {
    v1::CacheCommand command;
    command.mutable_verify();
    PSA_ASSIGN_OR_RETURN(const CacheReports reports,
                         RunOnWorkers(command, &AdminOutput::Verified));
    if (std::ranges::none_of(reports, [](const auto& entry) {
          return entry.second.damaged_bytes() > 0;
        })) {
      return absl::OkStatus();
    }
    return absl::DataLossError(
        "damaged blocks were found and dropped; their prompts will be "
        "prefilled again");
  }

 private:
  bool IsChosen(const v1::WorkerStatus& worker) const {
    return flags_.worker.empty() || worker.name() == flags_.worker;
  }

  absl::StatusOr<std::vector<std::string>> ChosenWorkers() {
    PSA_ASSIGN_OR_RETURN(const auto status, client_.GetStatus());
    std::vector<std::string> names;
    for (const v1::WorkerStatus& worker : status.workers()) {
      if (IsChosen(worker)) names.push_back(worker.name());
    }
    if (!names.empty() || flags_.worker.empty()) return names;
    return absl::NotFoundError(
        absl::StrCat("no worker is named \"", flags_.worker, "\""));
  }

  // A worker verifies a part at a time, so that its requests go on meanwhile.
  absl::StatusOr<v1::CacheReport> RunToEnd(const std::string& worker,
                                           v1::CacheCommand command) {
    PSA_ASSIGN_OR_RETURN(v1::CacheReport total,
                         client_.RunCacheCommand(
                             worker, command, flags_.client.timeout_seconds));
    while (command.has_verify() && total.next_cursor() != 0) {
      command.mutable_verify()->set_cursor(total.next_cursor());
      PSA_ASSIGN_OR_RETURN(const v1::CacheReport part,
                           client_.RunCacheCommand(
                               worker, command, flags_.client.timeout_seconds));
      total.set_verified_bytes(total.verified_bytes() + part.verified_bytes());
      total.set_damaged_bytes(total.damaged_bytes() + part.damaged_bytes());
      total.set_next_cursor(part.next_cursor());
    }
    return total;
  }

  // Prints the reports. One worker's failure does not stop the others.
  absl::StatusOr<CacheReports> RunOnWorkers(
      const v1::CacheCommand& command,
      std::string (AdminOutput::*show)(const CacheReports&) const) {
    PSA_ASSIGN_OR_RETURN(const std::vector<std::string> workers,
                         ChosenWorkers());
    if (workers.empty())
      return absl::UnavailableError(
          "no worker has joined, and only workers reach the cache");
    CacheReports reports;
    absl::Status first_error;
    for (const std::string& worker : workers) {
      if (auto report = RunToEnd(worker, command); report.ok()) {
        reports[worker] = *std::move(report);
      } else {
        first_error.Update(
            {report.status().code(),
             absl::StrCat("worker ", worker, ": ", report.status().message())});
      }
    }
    if (!reports.empty()) first_error.Update(Print((output_.*show)(reports)));
    PSA_RETURN_IF_ERROR(first_error);
    return reports;
  }

  const Flags& flags_;
  client::AdminClient& client_;
  const AdminOutput& output_;
};

using Action = absl::Status (Admin::*)();

absl::Status Run(const Flags& flags, Action action) {
  PSA_RETURN_IF_ERROR(
      CheckBounds({{"timeout", flags.client.timeout_seconds, 0.1, 86400},
                   {"interval", flags.interval, 0.05, 3600},
                   {"count", 1.0 * flags.count.value_or(0), 0, 1e9}}));
  for (const std::string& argument : flags.arguments) {
    // An unset shell variable must not drain the whole server.
    if (argument.empty() || ValidUtf8Length(argument) != argument.size()) {
      return absl::InvalidArgumentError("an argument is empty, or not UTF-8");
    }
  }
  PSA_ASSIGN_OR_RETURN(const auto client,
                       client::AdminClient::Connect(flags.client));
  return (Admin(flags, *client).*action)();
}

Command& AddAction(Command& parent, const Flags& flags, const std::string& name,
                   Action action, const std::string& description) {
  Command& command = parent.AddSubcommand(name, description);
  command.TakeParentFlags();
  command.OnRun([&flags, action] { return Run(flags, action); });
  return command;
}

void AddCacheCommand(Command& admin, Flags& flags) {
  Command& cache =
      admin.AddSubcommand("cache", "List, evict or verify cached prompts");
  cache.TakeParentFlags();
  cache.AddFlag("worker", &flags.worker, "Only this worker's cache");
  AddAction(cache, flags, "list", &Admin::ListCache, "List the cached prompts");
  Command& evict = AddAction(cache, flags, "evict", &Admin::EvictCache,
                             "Drop prompts from every tier");
  evict.AddArguments("id", &flags.arguments, 0, kMostIds, "As `list` shows it");
  evict.AddFlag("all", &flags.all, "Drop every prompt");
  AddAction(cache, flags, "verify", &Admin::VerifyCache,
            "Read the disk tier, and drop what is damaged");
}

}  // namespace

void AddAdminCommand(Command& root) {
  Command& admin =
      root.AddSubcommand("admin", "Watch and steer a running server");
  auto& flags = admin.Own<Flags>();
  admin.AddFlag(
      "server", &flags.client.server,
      "The server's URL or gRPC address; by default, yours on this machine");
  admin.AddFlag("admin-secret", &flags.client.secret,
                "The server's, unless it is your own on this machine");
  AddTlsFlags(admin, flags.client.tls);
  admin.AddFlag("timeout", &flags.client.timeout_seconds,
                "The seconds to wait for each answer");
  admin.AddFlag("json", &flags.json, "Print JSON instead of tables");

  AddAction(admin, flags, "stats", &Admin::Stats,
            "Show totals, and the cache by tier and by layer")
      .AddFlag("worker", &flags.worker, "Only this worker's cache");
  Command& top =
      AddAction(admin, flags, "top", &Admin::Top, "Watch the load, live");
  top.AddFlag("interval", &flags.interval, "The seconds between two pictures");
  top.AddFlag("count", &flags.count,
              "How many pictures; 0 for no end, as on a terminal, and else 1");
  AddAction(admin, flags, "requests", &Admin::Requests,
            "List the requests that run or wait");
  AddAction(admin, flags, "cancel", &Admin::Cancel, "End requests")
      .AddArguments("id", &flags.arguments, 1, kMostIds,
                    "As `requests` shows it");
  AddAction(admin, flags, "workers", &Admin::Workers, "List the workers");
  Command& drain =
      AddAction(admin, flags, "drain", &Admin::Drain,
                "Keep new requests from a worker, or from the server");
  drain.AddArguments("worker", &flags.arguments, 0, 1,
                     "A worker's name; without one, the whole server");
  drain.AddFlag("wait", &flags.wait, "Return when its requests have ended");
  drain.AddFlag("undo", &flags.undo, "Take requests again");
  AddCacheCommand(admin, flags);
}

}  // namespace psa::cli
