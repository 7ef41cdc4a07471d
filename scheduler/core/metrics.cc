#include "scheduler/core/metrics.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "base/prefix_hash.h"

namespace psa::scheduler {
namespace {

constexpr const char* kFinishCauseNames[] = {
    "stop",        "length",         "tool_calls",      "cancelled",
    "invalid",     "context_length", "unauthenticated", "overloaded",
    "unavailable", "slow_client",    "kills_workers",   "data_loss",
    "internal"};
static_assert(std::size(kFinishCauseNames) ==
              static_cast<size_t>(FinishCause::kInternal) + 1);

monitoring::Counter LostWorkers(monitoring::Metrics& registry,
                                const char* cause) {
  return registry.GetCounter("psa_workers_lost_total",
                             "Workers that went without being drained",
                             {{"cause", cause}});
}

uint64_t Count(const monitoring::Counter& counter) {
  return static_cast<uint64_t>(counter.value());
}

}  // namespace

FinishCause FinishCauseOf(const absl::Status& error) {
  switch (error.code()) {
    case absl::StatusCode::kCancelled:
      return FinishCause::kCancelled;
    case absl::StatusCode::kInvalidArgument:
      return FinishCause::kInvalid;
    case absl::StatusCode::kOutOfRange:
      return FinishCause::kContextLength;
    case absl::StatusCode::kUnauthenticated:
      return FinishCause::kUnauthenticated;
    case absl::StatusCode::kResourceExhausted:
      return FinishCause::kOverloaded;
    case absl::StatusCode::kUnavailable:
      return FinishCause::kUnavailable;
    case absl::StatusCode::kDataLoss:
      return FinishCause::kDataLoss;
    default:
      return FinishCause::kInternal;
  }
}

const char* NameOf(FinishCause cause) {
  return kFinishCauseNames[static_cast<int>(cause)];
}

SchedulerMetrics::SchedulerMetrics()
    : refused_(registry_.GetCounter(
          "psa_requests_refused_total",
          "The errors that came before a request was accepted")),
      resumed(registry_.GetCounter("psa_requests_resumed_total",
                                   "Times that a request outlived its worker")),
      workers_gone(LostWorkers(registry_, "gone")),
      workers_hung(LostWorkers(registry_, "hung")),
      prompt_tokens(registry_.GetCounter(
          "psa_prompt_tokens_total", "Prompt tokens, cached ones included")),
      cached_tokens(registry_.GetCounter(
          "psa_prompt_cached_tokens_total",
          "Prompt tokens that came from the prefix cache")),
      generated_tokens(registry_.GetCounter("psa_generated_tokens_total",
                                            "Tokens generated")),
      drafted_tokens(registry_.GetCounter("psa_drafted_tokens_total",
                                          "Draft tokens that were verified")),
      accepted_tokens(
          registry_.GetCounter("psa_accepted_tokens_total",
                               "Draft tokens that became part of a reply")),
      read_bytes(registry_.GetCounter(
          "psa_attention_read_bytes_total",
          "KV bytes that decoding read, summaries included")),
      dense_bytes(registry_.GetCounter(
          "psa_attention_dense_bytes_total",
          "KV bytes that dense 16-bit decoding would have read")),
      queue_delay(registry_.GetHistogram(
          "psa_queue_delay_seconds", "From acceptance to a request's prefill",
          monitoring::SecondsBounds())),
      ttft(registry_.GetHistogram("psa_time_to_first_token_seconds",
                                  "From acceptance to the first token",
                                  monitoring::SecondsBounds())),
      inter_token_latency(
          registry_.GetHistogram("psa_time_between_tokens_seconds",
                                 "From one token of a reply to the next",
                                 monitoring::SecondsBounds())),
      duration(registry_.GetHistogram("psa_request_duration_seconds",
                                      "From acceptance to a request's end",
                                      monitoring::SecondsBounds())),
      audited_mass(registry_.GetHistogram(
          "psa_attention_audited_mass",
          "The attention weight that an audited step covered",
          {0.5, 0.7, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99,
           1})) {
  for (const char* name : kFinishCauseNames) {
    const bool is_error =
        static_cast<FinishCause>(finishes_.size()) >= FinishCause::kInvalid;
    finishes_.push_back(
        is_error ? registry_.GetCounter("psa_request_errors_total",
                                        "Requests that were refused or failed",
                                        {{"cause", name}})
                 : registry_.GetCounter("psa_requests_finished_total",
                                        "Requests that ended without an error",
                                        {{"reason", name}}));
  }
}

void SchedulerMetrics::CountEnd(FinishCause cause) const {
  finishes_[static_cast<int>(cause)].Add();
}

void SchedulerMetrics::CountRefusal(FinishCause cause) const {
  CountEnd(cause);
  refused_.Add();
}

v1::RequestTotals SchedulerMetrics::Totals() const {
  const auto sum = [this](FinishCause first, FinishCause last) {
    uint64_t total = 0;
    for (int i = static_cast<int>(first); i <= static_cast<int>(last); ++i)
      total += Count(finishes_[i]);
    return total;
  };
  v1::RequestTotals totals;
  // Read before the errors, which then include all of these.
  totals.set_refused(Count(refused_));
  totals.set_failed(sum(FinishCause::kInvalid, FinishCause::kInternal) -
                    totals.refused());
  totals.set_completed(sum(FinishCause::kStop, FinishCause::kToolCalls));
  totals.set_cancelled(sum(FinishCause::kCancelled, FinishCause::kCancelled));
  totals.set_resumed(Count(resumed));
  totals.set_prompt_tokens(Count(prompt_tokens));
  totals.set_cached_tokens(Count(cached_tokens));
  totals.set_generated_tokens(Count(generated_tokens));
  totals.set_kv_read_bytes(Count(read_bytes));
  totals.set_kv_dense_bytes(Count(dense_bytes));
  return totals;
}

std::string SchedulerMetrics::Text(const v1::GetStatusResponse& status,
                                   int64_t pool_tokens) const {
  double used = 0;
  double pool = 0;
  for (const v1::WorkerStatus& worker : status.workers()) {
    used += worker.pool_used_bytes();
    pool += worker.pool_bytes();
  }
  // The first four are those of the Gateway API Inference Extension.
  monitoring::Metrics now;
  now.GetGauge("psa_requests_running", "Requests in prefill or decode")
      .Set(status.running_requests());
  now.GetGauge("psa_requests_waiting",
               "Requests that wait for their prefill to begin, or for memory")
      .Set(status.waiting_requests());
  now.GetGauge("psa_kv_cache_usage_ratio",
               "The share of the workers' pools that requests hold")
      .Set(pool > 0 ? std::min(used / pool, 1.0) : 0);
  now.GetGauge("psa_cache_config_info",
               "Tokens in a block, and such blocks in the workers' pools",
               {{"block_size", absl::StrCat(kPrefixTokens)},
                {"num_gpu_blocks", absl::StrCat(pool_tokens / kPrefixTokens)}})
      .Set(1);
  for (const char* state : {"serving", "draining", "leaving"}) {
    now.GetGauge("psa_workers", "Workers that have joined", {{"state", state}})
        .Set(std::ranges::count(status.workers(), state,
                                &v1::WorkerStatus::state));
  }
  return monitoring::MergeMetrics({registry_.Text(), now.Text()});
}

}  // namespace psa::scheduler
