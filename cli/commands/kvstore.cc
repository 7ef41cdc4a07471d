#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "cli/commands/commands.h"
#include "cli/flags/process_flags.h"
#include "kvstore/daemon/metrics.h"
#include "kvstore/daemon/server.h"
#include "monitoring/metrics_socket.h"
#include "supervisor/heartbeat.h"
#include "supervisor/stop_signals.h"

namespace psa::cli {
namespace {

struct KvStoreFlags : SharedKvStoreFlags {
  int workers = 1;
  SupervisedFlags supervised;
};

absl::Status RunKvStore(const KvStoreFlags& flags) {
  PSA_RETURN_IF_ERROR(flags.supervised.Apply("kvstore"));
  PSA_ASSIGN_OR_RETURN(kvstore::StoreOptions options, flags.store.Options());
  options.pools = flags.workers;
  if (const int64_t available = AvailableMemoryBytes();
      options.pool_bytes > available) {
    Log(LogLevel::kWarning, "--pool-size is more than the " +
                                FormatBytes(available) +
                                " of memory that is free");
  }
  const supervisor::StopSignals stop;
  PSA_ASSIGN_OR_RETURN(const auto server,
                       kvstore::KvStoreServer::Start(flags.socket, options));
  PSA_ASSIGN_OR_RETURN(
      const auto metrics,
      monitoring::MetricsSocket::Open(
          flags.supervised.metrics_socket,
          [&server] { return kvstore::KvStoreMetricsText(server->Stats()); }));
  supervisor::Heartbeat heartbeat(flags.supervised.ready_fd);
  heartbeat.Report(supervisor::kServing);
  stop.Wait();
  return absl::OkStatus();
}

}  // namespace

void AddKvStoreCommand(Command& root) {
  Command& command = root.AddSubcommand(
      "kvstore", "Own a node's KV memory, for a worker to lease");
  auto& flags = command.Own<KvStoreFlags>();
  flags.socket = "psa-kvstore";
  flags.AddTo(command);
  command.AddFlag("workers", &flags.workers,
                  "The pools to keep, one for each worker");
  flags.supervised.AddTo(command);
  command.OnRun([&flags] { return RunKvStore(flags); });
}

}  // namespace psa::cli
