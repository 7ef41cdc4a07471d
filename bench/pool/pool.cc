#include "bench/pool/pool.h"

#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cmath>
#include <filesystem>
#include <memory>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "bench/baselines/pool_baselines.h"
#include "bench/prefill.h"
#include "bench/speed/stream_texts.h"
#include "kvstore/client/local_link.h"
#include "kvstore/daemon/cache_folder.h"
#include "worker/cache/eviction.h"
#include "worker/engine/engine.h"

namespace psa::bench {
namespace {

using Clock = std::chrono::steady_clock;
using Texts = std::vector<std::vector<int32_t>>;

// Long enough for a policy to learn which blocks are read.
constexpr int kWarmUpSteps = 24;

struct Variant {
  std::string name;
  worker::EngineOptions options;
};

std::vector<Variant> VariantsOf(const model::Model& model,
                                const worker::EngineOptions& base) {
  const int layers = std::ranges::count_if(
      model.config().layers, [](const model::LayerConfig& layer) {
        const auto* attention =
            std::get_if<model::AttentionConfig>(&layer.mixer);
        return attention != nullptr && !attention->kv_layer;
      });
  std::vector<Variant> variants;
  const auto add = [&](const std::string& name) -> worker::EngineOptions& {
    return variants.emplace_back(name, base).options;
  };
  add(base.cache.eviction);
  UseBlockingLoads(add("not pipelined").cache);
  UsePoolPerLayer(layers, add("per layer").cache);
  add("threads for io_uring").cache.io_uring = false;
  for (const std::string& eviction : worker::EvictionPolicyNames()) {
    if (eviction != base.cache.eviction)
      add(eviction).cache.eviction = eviction;
  }
  UsePoolPerLayer(layers, add("lru, per layer").cache = {.eviction = "lru"});
  add("dense").attention.mode = AttentionMode::kDense;
  return variants;
}

// An engine with its own pool, in which the streams stand at their depth.
class Trial {
 public:
  Trial(const Texts& texts, const PoolBenchOptions& options)
      : texts_(texts), options_(options) {}

  absl::Status Start(const model::Model& model,
                     const worker::EngineOptions& engine,
                     const kvstore::StoreOptions& store,
                     const OnProgress& on_progress) {
    PSA_ASSIGN_OR_RETURN(link_, kvstore::NewLocalLink(store));
    PSA_ASSIGN_OR_RETURN(engine_,
                         worker::Engine::Create(model, engine, link_.get()));
    for (const std::vector<int32_t>& text : texts_) {
      const std::string stage =
          absl::StrCat("prefill of stream ", sequences_.size() + 1);
      PSA_ASSIGN_OR_RETURN(
          sequences_.emplace_back(),
          PrefillSharing(*engine_, std::span(text).first(options_.depth),
                         [&](int length) {
                           on_progress(stage, 1.0 * length / options_.depth);
                         }));
    }
    return engine_->FlushWrites();
  }

  absl::StatusOr<PoolRow> Measure() {
    PSA_RETURN_IF_ERROR(Decode(kWarmUpSteps, options_.seconds / 2).status());
    const v1::CacheStats before = Stats();
    const Clock::time_point start = Clock::now();
    PSA_ASSIGN_OR_RETURN(const int steps,
                         Decode(options_.steps, options_.seconds));
    const std::chrono::duration<double> took = Clock::now() - start;
    const v1::CacheStats after = Stats();
    const double hits = after.tiers(0).hits() - before.tiers(0).hits();
    const double misses = after.tiers(0).misses() - before.tiers(0).misses();
    return PoolRow{
        .pool_bytes = static_cast<int64_t>(after.tiers(0).capacity_bytes()),
        .tokens_per_second = steps * std::ssize(texts_) / took.count(),
        .hit_rate = hits / (hits + misses),
        .disk_bytes_per_step = 1.0 *
                               (after.tiers().rbegin()->read_bytes() -
                                before.tiers().rbegin()->read_bytes()) /
                               steps,
        .stalled_share =
            (after.stalled_seconds() - before.stalled_seconds()) / took.count(),
        .resident_bytes = ResidentBytes(getpid())};
  }

  const worker::Engine& engine() const { return *engine_; }
  v1::CacheStats Stats() const {
    v1::CacheStats stats;
    engine_->WriteStats(stats);
    return stats;
  }

 private:
  // Returns the steps that it took.
  absl::StatusOr<int> Decode(int most_steps, double most_seconds) {
    const auto deadline =
        Clock::now() + std::chrono::duration<double>(most_seconds);
    std::vector<worker::StepInput> inputs(texts_.size());
    int steps = 0;
    do {
      for (size_t i = 0; i < inputs.size(); ++i) {
        worker::Sequence& sequence = *sequences_[i];
        inputs[i] = {
            &sequence, {&texts_[i][sequence.length()], 1}, /*decode=*/true};
      }
      PSA_RETURN_IF_ERROR(engine_->Step(inputs).status());
    } while (++steps < most_steps && Clock::now() < deadline);
    return steps;
  }

  const Texts& texts_;
  const PoolBenchOptions& options_;
  std::unique_ptr<kvstore::StoreLink> link_;
  std::unique_ptr<worker::Engine> engine_;
  std::vector<std::unique_ptr<worker::Sequence>> sequences_;
};

}  // namespace

absl::StatusOr<PoolReport> MeasurePool(const model::Model& model,
                                       worker::EngineOptions engine_options,
                                       const std::vector<Dataset>& datasets,
                                       const PoolBenchOptions& options,
                                       const OnProgress& on_progress) {
  const int length = options.depth + kWarmUpSteps + options.steps;
  if (length > model.config().max_context) {
    return absl::OutOfRangeError(absl::StrCat(
        "a depth of ", options.depth, " tokens and ", length - options.depth,
        " decoded pass the model's context of ", model.config().max_context));
  }
  engine_options.max_context = length;
  engine_options.AllowBatch(options.streams);
  PSA_ASSIGN_OR_RETURN(auto tokenizer, model.LoadTokenizer());
  PSA_ASSIGN_OR_RETURN(
      const Texts texts,
      MakeStreamTexts(datasets, *tokenizer, options.streams, length));
  tokenizer.reset();

  kvstore::StoreOptions store{.cache_dir = options.cache_dir};
  if (store.cache_dir.empty()) {
    store.cache_dir = kvstore::DefaultSpillFolder() + "/psa-bench-XXXXXX";
    if (mkdtemp(store.cache_dir.data()) == nullptr)
      return absl::ErrnoToStatus(errno,
                                 "cannot make a folder; see --cache-dir");
  }
  const absl::Cleanup remove_folder = [&] {
    std::error_code ignored;
    if (options.cache_dir.empty())
      std::filesystem::remove_all(store.cache_dir, ignored);
  };

  PoolReport report{.model = model.name(),
                    .depth = options.depth,
                    .streams = options.streams};
  {
    Trial trial(texts, options);
    PSA_RETURN_IF_ERROR(trial.Start(model, engine_options, store, on_progress));
    report.device = trial.engine().device();
    report.kv_type = trial.engine().options().kv_type;
    report.weight_bytes = trial.engine().weight_bytes();
    report.kv_bytes = trial.Stats().held_bytes();
    PSA_ASSIGN_OR_RETURN(report.rows.emplace_back(), trial.Measure());
    report.rows.back().variant = "all in the pool";
    report.rows.back().share = NAN;
  }
  const std::vector<Variant> variants = VariantsOf(model, engine_options);
  for (const double share : options.shares) {
    store.pool_bytes =
        std::max<int64_t>(1, std::llround(share * report.kv_bytes));
    for (const Variant& variant : variants) {
      Trial trial(texts, options);
      PSA_RETURN_IF_ERROR(trial.Start(model, variant.options, store,
                                      [](const std::string&, double) {}));
      on_progress("decode", 1.0 * report.rows.size() /
                                (1 + options.shares.size() * variants.size()));
      PSA_ASSIGN_OR_RETURN(report.rows.emplace_back(), trial.Measure());
      report.rows.back().variant = variant.name;
      report.rows.back().share = share;
    }
  }
  for (PoolRow& row : report.rows)
    row.kept_speed = row.tokens_per_second / report.rows[0].tokens_per_second;
  return report;
}

}  // namespace psa::bench
