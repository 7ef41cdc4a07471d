#include <filesystem>
#include <iostream>

#include "base/status_macros.h"
#include "bench/attention/attention.h"
#include "bench/load/load.h"
#include "bench/pool/pool.h"
#include "bench/speed/speed.h"
#include "cli/commands/commands.h"
#include "cli/flags/engine_flags.h"
#include "cli/flags/flag_bounds.h"
#include "cli/flags/request_attention_flags.h"
#include "cli/flags/store_flags.h"
#include "cli/flags/tls_flags.h"
#include "cli/output/console.h"
#include "kernels/kv/kv_block.h"

namespace psa::cli {
namespace {

// What all benchmarks read and print.
struct BenchFlags {
  void AddTo(Command& command) {
    command.AddPathFlag(
        "data", &data,
        "Files of QMSum's JSONL, LongBench's JSONL, or any text; "
        "by default the system's licence texts");
    command.AddFlag("json", &json, "Print JSON instead of tables");
  }

  // How sparse attention is depends on the text, so the default is real prose.
  absl::StatusOr<std::vector<bench::Dataset>> Datasets() const {
    if (!data.empty()) return bench::ReadDatasets(data, Warn);
    std::vector<std::string> licences;
    for (const char* name : {"GPL-3", "MPL-1.1", "GFDL-1.3", "LGPL-2.1",
                             "Apache-2.0", "MPL-2.0", "GPL-2", "CC0-1.0"}) {
      const std::string path =
          std::string("/usr/share/common-licenses/") + name;
      std::error_code error;
      if (std::filesystem::exists(path, error)) licences.push_back(path);
    }
    if (licences.empty()) return absl::InvalidArgumentError("give --data FILE");
    return bench::ReadDatasets(licences, Warn);
  }

  // Runs `measure`, which takes the datasets and a callback for progress.
  template <typename Measure>
  absl::Status Print(const Measure& measure) const {
    PSA_ASSIGN_OR_RETURN(const std::vector<bench::Dataset> datasets,
                         Datasets());
    PSA_ASSIGN_OR_RETURN(const auto report,
                         measure(datasets, ProgressBar().Callback()));
    std::cout << (json ? bench::ToJsonText(report) : bench::ToText(report));
    return absl::OkStatus();
  }

  std::vector<std::string> data;
  bool json = false;
};

struct SpeedFlags {
  BenchFlags bench;
  EngineFlags engine;
  bench::SpeedOptions options;
  std::vector<std::string> settings;
  ByteSize pool_size;
};

absl::Status RunSpeed(const SpeedFlags& flags) {
  bench::SpeedOptions options = flags.options;
  if (options.depths.empty() || options.streams.empty()) {
    return absl::InvalidArgumentError("--depths and --streams need a value");
  }
  for (const double depth : options.depths) {
    PSA_RETURN_IF_ERROR(
        CheckBounds({{"depths", depth, 1, worker::kLongestContext}}));
  }
  for (const double streams : options.streams) {
    PSA_RETURN_IF_ERROR(CheckBounds({{"streams", streams, 1, 256}}));
  }
  PSA_RETURN_IF_ERROR(CheckBounds({{"rounds", 1.0 * options.rounds, 1, 1000},
                                   {"steps", 1.0 * options.steps, 1, 4096}}));
  PSA_RETURN_IF_ERROR(CheckSize("--pool-size", flags.pool_size));
  options.pool_bytes = flags.pool_size.bytes;
  PSA_ASSIGN_OR_RETURN(const worker::EngineOptions engine,
                       flags.engine.Options());
  PSA_ASSIGN_OR_RETURN(options.settings,
                       bench::ParseSettings(flags.settings, engine.attention));
  PSA_ASSIGN_OR_RETURN(const auto model, flags.engine.OpenModel());
  return flags.bench.Print([&](const auto& datasets, const auto& on_progress) {
    return MeasureSpeed(*model, engine, datasets, options, on_progress);
  });
}

void AddSpeedCommand(Command& bench) {
  Command& command = bench.AddSubcommand(
      "speed", "Time prefill and decode, dense and sparse, in this process");
  auto& flags = command.Own<SpeedFlags>();
  flags.engine.AddTo(command);
  flags.bench.AddTo(command);
  command.AddFlag("depths", &flags.options.depths,
                  "Tokens in context, such as 128,7680");
  command.AddFlag("streams", &flags.options.streams,
                  "Sequences that decode together, such as 1,4");
  command.AddFlag(
      "settings", &flags.settings,
      "More to time beside dense and --attention, as in `psa eval`");
  command.AddFlag("rounds", &flags.options.rounds,
                  "How often the settings take turns");
  command.AddFlag("steps", &flags.options.steps, "Timed steps in a turn");
  AddPoolSizeFlag(command, &flags.pool_size);
  // Not --cache-dir, whose variable may name a server's cache.
  command.AddPathFlag(
      "prefill-dir", &flags.options.cache_dir,
      "A folder that keeps the prefilled streams for the next run");
  command.AddFlag("audit", &flags.options.audit,
                  "Also time steps that measure the true mass");
  command.OnRun([&flags] { return RunSpeed(flags); });
}

struct AttentionFlags {
  bench::AttentionBenchOptions options;
  bool json = false;
};

absl::Status RunAttention(const AttentionFlags& flags) {
  const bench::AttentionBenchOptions& options = flags.options;
  if (options.contexts.empty())
    return absl::InvalidArgumentError("--contexts needs a value");
  for (const double context : options.contexts)
    PSA_RETURN_IF_ERROR(
        CheckBounds({{"contexts", context, 32, worker::kLongestContext}}));
  PSA_RETURN_IF_ERROR(CheckBounds(
      {{"kv-heads", 1.0 * options.kv_heads, 1, 256},
       {"group", 1.0 * options.group, 1, 64},
       {"head-size", 1.0 * options.head_size, 1, kernels::kMaxHeadSize},
       {"threshold", options.threshold, 0.01, 1},
       {"block-spread", options.block_spread, 0, 20},
       {"row-spread", options.row_spread, 0, 20},
       {"threads", 1.0 * options.threads, 0, 1024},
       {"rounds", 1.0 * options.rounds, 1, 1000}}));
  PSA_ASSIGN_OR_RETURN(
      const bench::AttentionReport report,
      bench::MeasureAttention(options, ProgressBar().Callback()));
  std::cout << (flags.json ? bench::ToJsonText(report) : bench::ToText(report));
  return absl::OkStatus();
}

void AddAttentionCommand(Command& bench) {
  Command& command = bench.AddSubcommand(
      "attention",
      "Time the CPU's decode attention alone, at a large model's shape");
  auto& flags = command.Own<AttentionFlags>();
  bench::AttentionBenchOptions& options = flags.options;
  command.AddFlag("contexts", &options.contexts,
                  "Tokens in context, such as 8192,131072");
  command.AddFlag("kv-heads", &options.kv_heads, "KV heads in a layer");
  command.AddFlag("group", &options.group, "Query heads for each KV head");
  command.AddFlag("head-size", &options.head_size, "Channels in a head");
  command.AddFlag("kv-type", &options.kv_type,
                  "How the blocks are stored: k6v4, q8 or f16");
  command.AddFlag("threshold", &options.threshold,
                  "The share of attention weight that progressive covers");
  command.AddFlag("block-spread", &options.block_spread,
                  "The standard deviation of scores between blocks");
  command.AddFlag("row-spread", &options.row_spread,
                  "The standard deviation of scores inside a block");
  command.AddFlag("threads", &options.threads,
                  "Compute threads; 0 for one on each core");
  command.AddFlag("rounds", &options.rounds,
                  "How often the contexts and modes take turns");
  command.AddFlag("json", &flags.json, "Print JSON instead of a table");
  command.OnRun([&flags] { return RunAttention(flags); });
}

struct PoolFlags {
  BenchFlags bench;
  EngineFlags engine;
  bench::PoolBenchOptions options;
};

absl::Status RunPool(const PoolFlags& flags) {
  const bench::PoolBenchOptions& options = flags.options;
  for (const double share : options.shares)
    PSA_RETURN_IF_ERROR(CheckBounds({{"pool-shares", share, 0.001, 10}}));
  PSA_RETURN_IF_ERROR(
      CheckBounds({{"depth", 1.0 * options.depth, 32, worker::kLongestContext},
                   {"streams", 1.0 * options.streams, 1, 256},
                   {"steps", 1.0 * options.steps, 1, 4096},
                   {"seconds", options.seconds, 0.01, 3600}}));
  PSA_ASSIGN_OR_RETURN(const worker::EngineOptions engine,
                       flags.engine.Options());
  PSA_ASSIGN_OR_RETURN(const auto model, flags.engine.OpenModel());
  return flags.bench.Print([&](const auto& datasets, const auto& on_progress) {
    return MeasurePool(*model, engine, datasets, options, on_progress);
  });
}

void AddPoolCommand(Command& bench) {
  Command& command = bench.AddSubcommand(
      "pool", "Time decode through a pool that is smaller than the KV");
  auto& flags = command.Own<PoolFlags>();
  bench::PoolBenchOptions& options = flags.options;
  flags.engine.AddTo(command);
  flags.bench.AddTo(command);
  command.AddFlag("depth", &options.depth, "Tokens in each stream's context");
  command.AddFlag("streams", &options.streams,
                  "Sequences that decode together");
  command.AddFlag("pool-shares", &options.shares,
                  "Sizes of the pool over that of the KV, such as 0.25,0.4");
  command.AddFlag("steps", &options.steps, "The most timed steps in a row");
  command.AddFlag("seconds", &options.seconds, "The most time for those steps");
  command.AddPathFlag(
      "cache-dir", &options.cache_dir,
      "A folder on the disk to measure, which keeps the prefilled "
      "streams; by default a temporary one");
  command.OnRun([&flags] { return RunPool(flags); });
}

struct LoadFlags {
  BenchFlags bench;
  bench::LoadOptions options;
  std::string server = "127.0.0.1:50051";
  std::string api_key;
  ClientTls tls;
  std::string prompts = "cold";
};

absl::Status RunLoad(const Command& command, const LoadFlags& flags) {
  bench::LoadOptions options = flags.options;
  if (flags.prompts != "cold" && flags.prompts != "repeated") {
    return absl::InvalidArgumentError("--prompts must be cold or repeated");
  }
  options.repeated = flags.prompts == "repeated";
  for (const double rate : options.rates) {
    PSA_RETURN_IF_ERROR(CheckBounds({{"rates", rate, 0.0001, 10000}}));
  }
  PSA_RETURN_IF_ERROR(CheckBounds(
      {{"max-runs", 1.0 * options.max_runs, 1, 100},
       // Each has a thread.
       {"requests", 1.0 * options.requests, 1, 2000},
       {"documents", 1.0 * options.documents, 1, 2000},
       {"context", 1.0 * options.context, 16, worker::kLongestContext},
       {"max-tokens", 1.0 * options.max_tokens, 2, worker::kLongestContext},
       {"reference-step-ms", options.reference_step_ms.value_or(1), 0.01, 1e6},
       {"batch", 1.0 * options.batch, 1, 256},
       {"timeout", options.timeout_seconds, 0.1, 86400}}));
  PSA_ASSIGN_OR_RETURN(options.attention, GivenAttention(command));
  PSA_ASSIGN_OR_RETURN(
      const auto client,
      client::Client::Dial(flags.server, flags.api_key, flags.tls));
  return flags.bench.Print([&](const auto& datasets, const auto& on_progress) {
    return MeasureLoad(*client, datasets, options, on_progress);
  });
}

void AddLoadCommand(Command& bench) {
  Command& command = bench.AddSubcommand(
      "load", "Find the request rate that a running server sustains");
  auto& flags = command.Own<LoadFlags>();
  bench::LoadOptions& options = flags.options;
  command.AddFlag("server", &flags.server, "The server's URL or gRPC address");
  command.AddFlag("api-key", &flags.api_key, "The server's key, if it has one");
  AddTlsFlags(command, flags.tls);
  flags.bench.AddTo(command);
  AddRequestAttentionFlags(command);
  command.AddFlag("rates", &options.rates,
                  "Requests a second to run at, instead of searching");
  command.AddFlag("max-runs", &options.max_runs, "The most runs in a search");
  command.AddFlag("requests", &options.requests, "Requests in a run");
  command.AddFlag("seed", &options.seed, "Picks the trace");
  command.AddFlag("prompts", &flags.prompts,
                  "cold, or repeated for new questions on documents that the "
                  "server has read");
  command.AddFlag("documents", &options.documents,
                  "The most documents from each dataset");
  command.AddFlag("context", &options.context, "The most tokens in a prompt");
  command.AddFlag("max-tokens", &options.max_tokens, "Tokens in each answer");
  command.AddFlag("reference-step-ms", &options.reference_step_ms,
                  "The dense step that the objectives are multiples of; "
                  "measured on the server if not given");
  command.AddFlag("batch", &options.batch,
                  "Requests in the measured reference step");
  command.AddFlag("timeout", &options.timeout_seconds,
                  "Seconds that a run waits after its last arrival");
  command.OnRun([&command, &flags] { return RunLoad(command, flags); });
}

}  // namespace

void AddBenchCommand(Command& root) {
  Command& bench = root.AddSubcommand("bench", "Measure speed or capacity");
  AddSpeedCommand(bench);
  AddAttentionCommand(bench);
  AddPoolCommand(bench);
  AddLoadCommand(bench);
}

}  // namespace psa::cli
