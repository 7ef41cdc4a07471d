#include "cli/commands/kvstore.h"

#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "cli/flags/store_flags.h"
#include "kvstore/daemon/metrics.h"
#include "kvstore/daemon/server.h"
#include "monitoring/metrics_socket.h"
#include "supervisor/heartbeat.h"
#include "supervisor/stop_signals.h"

namespace psa::cli {
namespace {

struct KvStoreFlags {
  StoreFlags store;
  int workers = 1;
  std::string socket;
  supervisor::SupervisedFlags supervised;
};

KvStoreFlags& AddSharedFlags(Command& command,
                             const std::string& default_socket) {
  auto& flags = command.Own<KvStoreFlags>();
  flags.socket = default_socket;
  flags.store.AddTo(command);
  command.AddFlag("kvstore-socket", &flags.socket,
                  "The name of the kvstore's abstract Unix socket");
  return flags;
}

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

void AddKvStoreFlags(Command& command) { AddSharedFlags(command, ""); }

void AddKvStoreCommand(Command& root) {
  Command& command = root.AddSubcommand(
      "kvstore", "Own a node's KV memory, for a worker to lease");
  KvStoreFlags& flags = AddSharedFlags(command, "psa-kvstore");
  command.AddFlag("workers", &flags.workers,
                  "The pools to keep, one for each worker");
  flags.supervised.AddTo(command);
  command.OnRun([&flags] { return RunKvStore(flags); });
}

}  // namespace psa::cli
