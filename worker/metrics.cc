#include "worker/metrics.h"

namespace psa::worker {
namespace {

void AddTier(const v1::TierStats& tier, monitoring::Metrics& snapshot) {
  const monitoring::Labels labels = {{"tier", tier.name()}};
  const auto gauge = [&](const char* name, const char* help, double value) {
    snapshot.GetGauge(name, help, labels).Set(value);
  };
  const auto counter = [&](const char* name, const char* help, double value) {
    snapshot.GetCounter(name, help, labels).Add(value);
  };
  gauge("psa_cache_capacity_bytes", "The size of a tier of the KV cache.",
        tier.capacity_bytes());
  gauge("psa_cache_used_bytes", "What a tier holds, cached blocks included.",
        tier.used_bytes());
  counter("psa_cache_hits_total", "Blocks asked of a tier that it had.",
          tier.hits());
  counter("psa_cache_misses_total", "Blocks asked of a tier that it lacked.",
          tier.misses());
  counter("psa_cache_read_bytes_total", "Loaded from a tier.",
          tier.read_bytes());
  counter("psa_cache_written_bytes_total", "Written to a tier.",
          tier.written_bytes());
}

void AddCache(const v1::CacheStats& cache, monitoring::Metrics& snapshot) {
  for (const v1::TierStats& tier : cache.tiers()) AddTier(tier, snapshot);
  snapshot
      .GetGauge("psa_cache_held_bytes",
                "Sealed blocks that running requests hold, in any tier.")
      .Set(cache.held_bytes());
  const auto counter = [&](const char* name, const char* help, double value) {
    snapshot.GetCounter(name, help).Add(value);
  };
  counter("psa_cache_stalled_seconds_total",
          "Time that steps waited for loads and writes.",
          cache.stalled_seconds());
  counter("psa_cache_prefix_queried_tokens_total",
          "Tokens looked up in the prefix cache.",
          cache.prefix_queried_tokens());
  counter("psa_cache_prefix_hit_tokens_total",
          "Tokens found in the prefix cache.", cache.prefix_hit_tokens());
  counter("psa_cache_damaged_blocks_total",
          "Blocks that could not be read back intact.", cache.damaged_blocks());
}

}  // namespace

WorkerMetrics::Phase::Phase(monitoring::Metrics& metrics, const char* name)
    : tokens(metrics.GetCounter("psa_worker_tokens_total",
                                "Tokens that went through the model.",
                                {{"phase", name}})),
      step_seconds(metrics.GetHistogram(
          "psa_worker_step_seconds",
          "The time of a step. One with any prompt tokens counts as prefill.",
          monitoring::SecondsBounds(), {{"phase", name}})) {}

WorkerMetrics::WorkerMetrics(int worker_index)
    : labels_({{"worker", std::to_string(worker_index)}}),
      metrics_(labels_),
      prefill_(metrics_, "prefill"),
      decode_(metrics_, "decode"),
      joined_(metrics_.GetGauge("psa_worker_joined",
                                "Whether a scheduler has taken the worker.")),
      pool_held_bytes_(metrics_.GetGauge(
          "psa_worker_pool_held_bytes",
          "The part of the pool that running requests hold.")) {}

void WorkerMetrics::RecordStep(const v1::StepPlan& plan,
                               const v1::StepResult& result) {
  int prefilled = 0;
  int decoded = 0;
  for (const v1::SequenceInput& input : plan.inputs()) {
    prefilled += input.tokens_size();
    if (input.tokens().empty()) ++decoded;
  }
  for (const v1::SequenceOutput& output : result.outputs())
    decoded += output.drafted_tokens();
  prefill_.tokens.Add(prefilled);
  decode_.tokens.Add(decoded);
  if (!plan.inputs().empty())
    (prefilled > 0 ? prefill_ : decode_).step_seconds.Observe(result.seconds());
  pool_held_bytes_.Set(result.pool_used_bytes());
  const MutexLock lock(mutex_);
  cache_ = result.cache();
}

std::string WorkerMetrics::Text() const {
  MutexLock lock(mutex_);
  const v1::CacheStats cache = cache_;
  lock.Unlock();
  monitoring::Metrics snapshot(labels_);
  AddCache(cache, snapshot);
  return monitoring::MergeMetrics({metrics_.Text(), snapshot.Text()});
}

}  // namespace psa::worker
