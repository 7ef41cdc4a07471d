#include "bench/speed/speed.h"

#include <algorithm>
#include <cmath>
#include <memory>
#include <optional>

#include "absl/strings/str_format.h"
#include "base/status_macros.h"
#include "bench/baselines/score_gap.h"
#include "bench/prefill.h"
#include "bench/speed/bandwidth.h"
#include "bench/speed/stream_texts.h"
#include "bench/statistics.h"
#include "bench/stopwatch.h"
#include "kvstore/client/local_link.h"
#include "worker/engine/engine.h"

namespace psa::bench {
namespace {

struct Stream {
  std::vector<int32_t> text;
  std::unique_ptr<worker::Sequence> sequence;
};

// One setting's forks of the streams, and what their steps took.
struct Contender {
  std::vector<std::unique_ptr<worker::Sequence>> forks;
  std::vector<double> step_ms;
  // For each turn, the higher of those measured just before and after it.
  std::vector<double> bandwidths;
  std::vector<double> audited_step_ms;
  double bytes_read = 0;
  double dense_bytes = 0;
};

// A turn's first step finds the caches as another setting left them.
int StepsPerRound(const SpeedOptions& options) {
  return 1 + options.steps + (options.audit ? 1 : 0);
}

// What one stream reads in the sliding-window layers, which report no reads.
double WindowBytes(const model::ModelConfig& config, int depth,
                   kernels::KvType type) {
  double bytes = 0;
  for (const model::LayerConfig& layer : config.layers) {
    const auto* heads = std::get_if<model::AttentionConfig>(&layer.mixer);
    if (heads == nullptr) continue;
    const kernels::BlockLayout block = {type, heads->head_size};
    bytes += 1.0 * std::min(heads->sliding_window, depth) * heads->kv_heads *
             (block.bytes() + block.sketch_bytes()) / kernels::kBlockTokens;
  }
  return bytes;
}

absl::Status RunRound(worker::Engine& engine, std::span<const Stream> streams,
                      const SpeedOptions& options, Contender& contender) {
  std::vector<worker::StepInput> inputs(streams.size());
  for (int step = 0; step < StepsPerRound(options); ++step) {
    const bool audit = step > options.steps;
    for (size_t i = 0; i < streams.size(); ++i) {
      worker::Sequence& fork = *contender.forks[i];
      inputs[i] = {.sequence = &fork,
                   .tokens = {&streams[i].text[fork.length()], 1},
                   .decode = true,
                   .audit = audit,
                   .top_logits = 1};
    }
    const Stopwatch watch;
    PSA_ASSIGN_OR_RETURN(const auto outputs, engine.Step(inputs));
    const double ms = 1000 * watch.Seconds();
    if (audit) contender.audited_step_ms.push_back(ms);
    if (audit || step == 0) continue;
    contender.step_ms.push_back(ms);
    for (const worker::StepOutput& output : outputs) {
      for (const worker::LayerReads& reads : output.reads) {
        contender.bytes_read += reads.bytes_read;
        contender.dense_bytes += reads.dense_bytes;
      }
    }
  }
  return absl::OkStatus();
}

// Adds a row for each setting to `report`.
absl::Status TimeDecode(worker::Engine& engine,
                        const model::ModelConfig& config,
                        std::span<const Stream> streams,
                        const SpeedOptions& options, BandwidthMeter& meter,
                        const OnProgress& on_progress, SpeedReport& report) {
  const int depth = streams.front().sequence->length();
  const int count = streams.size();
  std::vector<Contender> contenders(options.settings.size());
  for (size_t i = 0; i < contenders.size(); ++i) {
    for (const Stream& stream : streams) {
      PSA_ASSIGN_OR_RETURN(
          contenders[i].forks.emplace_back(),
          engine.Fork(*stream.sequence, options.settings[i].ForPrompt(depth)));
    }
  }
  double before = meter.Measure();
  for (int round = 0; round < options.rounds; ++round) {
    on_progress(absl::StrFormat("decode at depth %d, batch %d", depth, count),
                static_cast<double>(round) / options.rounds);
    for (Contender& contender : contenders) {
      PSA_RETURN_IF_ERROR(RunRound(engine, streams, options, contender));
      const double after = meter.Measure();
      contender.bandwidths.push_back(std::max(before, after));
      before = after;
    }
  }
  for (size_t i = 0; i < contenders.size(); ++i) {
    const Contender& contender = contenders[i];
    const double step_ms = Median(contender.step_ms);
    const double bytes =
        engine.weight_bytes() +
        contender.bytes_read / contender.step_ms.size() +
        count * WindowBytes(config, depth, engine.options().ParsedKvType());
    const double bandwidth = Median(contender.bandwidths);
    report.decode.push_back(
        {.depth = depth,
         .streams = count,
         .setting = options.settings[i],
         .step_ms = step_ms,
         .step_ms_p25 = Quantile(contender.step_ms, 0.25),
         .step_ms_p75 = Quantile(contender.step_ms, 0.75),
         .audited_step_ms = Median(contender.audited_step_ms),
         .tokens_per_second = 1000 * count / step_ms,
         .speedup = Median(contenders.front().step_ms) / step_ms,
         .kv_read_fraction = contender.bytes_read / contender.dense_bytes,
         .bytes_per_step = bytes,
         .read_bandwidth = bandwidth,
         .bandwidth_share = 1000 * bytes / bandwidth / step_ms});
  }
  return absl::OkStatus();
}

// Takes every stream up to `depth`, as a server would take a longer prompt.
// Returns the seconds of prefill, or NaN if an earlier run has done some of it.
absl::StatusOr<double> Deepen(worker::Engine& engine, std::span<Stream> streams,
                              int depth, const OnProgress& on_progress) {
  const int from = streams[0].sequence ? streams[0].sequence->length() : 0;
  const std::string stage = absl::StrFormat("prefill to depth %d", depth);
  double seconds = 0;
  for (size_t i = 0; i < streams.size(); ++i) {
    std::optional<int> cached;
    const auto on_step = [&](int length) {
      if (!cached) cached = length;
      on_progress(stage, (i + 1.0 * length / depth) / streams.size());
    };
    const Stopwatch watch;
    PSA_ASSIGN_OR_RETURN(
        streams[i].sequence,
        PrefillSharing(engine, std::span(streams[i].text).first(depth),
                       on_step));
    // What was prefilled again, after the last whole block or checkpoint, has
    // been timed already.
    const double fresh = 1.0 * (depth - from) / (depth - cached.value_or(0));
    seconds += cached > from ? NAN : watch.Seconds() * fresh;
  }
  PSA_RETURN_IF_ERROR(engine.FlushWrites());
  return seconds;
}

}  // namespace

absl::StatusOr<SpeedReport> MeasureSpeed(const model::Model& model,
                                         worker::EngineOptions engine_options,
                                         const std::vector<Dataset>& datasets,
                                         SpeedOptions options,
                                         const OnProgress& on_progress) {
  std::ranges::sort(options.depths);
  const int most_streams = std::ranges::max(options.streams);
  engine_options.AllowBatch(most_streams);
  AllowScoreGap(engine_options);
  PSA_ASSIGN_OR_RETURN(const auto link,
                       kvstore::NewLocalLink({.pool_bytes = options.pool_bytes,
                                              .cache_dir = options.cache_dir}));
  PSA_ASSIGN_OR_RETURN(
      const auto engine,
      worker::Engine::Create(model, engine_options, link.get()));
  const int decoded = options.rounds * StepsPerRound(options);
  const int length = options.depths.back() + decoded;
  if (length > engine->options().max_context) {
    return absl::OutOfRangeError(absl::StrFormat(
        "a depth of %d tokens and %d decoded pass the model's context of %d",
        options.depths.back(), decoded, engine->options().max_context));
  }
  PSA_ASSIGN_OR_RETURN(const auto tokenizer, model.LoadTokenizer());
  PSA_ASSIGN_OR_RETURN(
      auto texts, MakeStreamTexts(datasets, *tokenizer, most_streams, length));
  std::vector<Stream> streams;
  streams.reserve(texts.size());
  for (std::vector<int32_t>& text : texts) streams.push_back({std::move(text)});

  PSA_ASSIGN_OR_RETURN(const auto meter,
                       BandwidthMeter::Create(engine->options().threads));
  SpeedReport report{.model = model.name(),
                     .device = engine->device(),
                     .kv_type = engine->options().kv_type};
  double prefill_seconds = 0;
  for (const int depth : options.depths) {
    PSA_ASSIGN_OR_RETURN(const double seconds,
                         Deepen(*engine, streams, depth, on_progress));
    prefill_seconds += seconds;
    report.prefill.push_back({depth, depth / (prefill_seconds / most_streams)});
    for (const int count : options.streams) {
      PSA_RETURN_IF_ERROR(TimeDecode(*engine, model.config(),
                                     std::span(streams).first(count), options,
                                     *meter, on_progress, report));
    }
  }
  std::vector<double> bandwidths(report.decode.size());
  std::ranges::transform(report.decode, bandwidths.begin(),
                         &DecodeSpeed::read_bandwidth);
  report.read_bandwidth = Median(bandwidths);
  return report;
}

}  // namespace psa::bench
