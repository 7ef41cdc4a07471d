#include "scheduler/core/request_output.h"

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

double Seconds(std::chrono::duration<double> duration) {
  return duration.count();
}

double Milliseconds(std::chrono::duration<double, std::milli> duration) {
  return duration.count();
}

FinishCause CauseFor(v1::FinishReason reason) {
  if (reason == v1::FINISH_REASON_LENGTH) return FinishCause::kLength;
  return reason == v1::FINISH_REASON_TOOL_CALLS ? FinishCause::kToolCalls
                                                : FinishCause::kStop;
}

}  // namespace

RequestOutput::RequestOutput(std::string id, int prompt_tokens,
                             ReplyOptions options,
                             std::optional<NextTurn> next_turn,
                             std::function<void()> wake,
                             const model::Tokenizer& tokenizer,
                             const SchedulerMetrics& metrics)
    : id_(std::move(id)),
      prompt_tokens_(prompt_tokens),
      max_tokens_(options.max_tokens),
      wake_(std::move(wake)),
      metrics_(metrics),
      builder_(tokenizer, std::move(options)),
      next_turn_(std::move(next_turn)) {}

void RequestOutput::Start(const std::string& worker) {
  worker_ = worker;
  if (started_at_) return;
  started_at_ = Clock::now();
  metrics_.queue_delay.Observe(Seconds(*started_at_ - accepted_at_));
}

void RequestOutput::Resume() {
  ++resumes_;
  metrics_.resumed.Add();
}

void RequestOutput::Take(const Batcher::Outcome& outcome,
                         Clock::time_point now) {
  const v1::SequenceOutput& output = *outcome.output;
  if (output.error_code() != 0) {
    const absl::Status error(static_cast<absl::StatusCode>(output.error_code()),
                             output.error_message());
    return Fail(error, FinishCauseOf(error));
  }
  if (events_.size() >= kMaxUnreadEvents) {
    return Fail(
        absl::ResourceExhaustedError(absl::StrCat(
            "the client fell ", kMaxUnreadEvents, " tokens behind its stream")),
        FinishCause::kSlowClient);
  }
  if (builder_.tokens() == 0) TakePrefill(outcome);
  if (!output.has_sampled()) return;
  CountToken(output, now);
  const v1::Delta& delta = *events_.emplace_back().mutable_delta() =
      builder_.Add(output);
  if (next_turn_) next_turn_->Add(delta);
  if (!delta.text().empty() || !delta.reasoning().empty() ||
      !delta.tool_call_parts().empty())
    seconds_without_text_ = 0;
  if (!builder_.status().ok())
    return Fail(builder_.status(), FinishCause::kInternal);
  if (builder_.finished()) Finish();
}

void RequestOutput::TakePrefill(const Batcher::Outcome& outcome) {
  // After a restart, its own earlier prefill is cached. That does not count.
  cached_tokens_ =
      std::min(cached_tokens_.value_or(prompt_tokens_), outcome.cached_tokens);
  prefill_pairs_ += outcome.output->prefill_pairs();
  dense_prefill_pairs_ += outcome.output->dense_prefill_pairs();
  if (std::optional<v1::Echo> echo = builder_.AddPrefill(*outcome.output))
    *events_.emplace_back().mutable_echo() = *std::move(echo);
  // Only the newest progress matters.
  if (events_.empty() || !events_.back().has_progress()) events_.emplace_back();
  v1::PrefillProgress& progress = *events_.back().mutable_progress();
  progress.set_done_tokens(outcome.computed_tokens);
  progress.set_prompt_tokens(prompt_tokens_);
}

void RequestOutput::CountToken(const v1::SequenceOutput& output,
                               Clock::time_point now) {
  if (builder_.tokens() == 0) {
    first_token_at_ = now;
    metrics_.ttft.Observe(Seconds(now - accepted_at_));
    metrics_.prompt_tokens.Add(prompt_tokens_);
    metrics_.cached_tokens.Add(*cached_tokens_);
  } else {
    metrics_.inter_token_latency.Observe(Seconds(now - last_token_at_));
  }
  last_token_at_ = now;
  metrics_.generated_tokens.Add();
  metrics_.drafted_tokens.Add(output.drafted_tokens());
  if (output.matched_draft()) metrics_.accepted_tokens.Add();
  const v1::StepAttention& attention = output.attention();
  metrics_.read_bytes.Add(attention.bytes_read());
  metrics_.dense_bytes.Add(attention.dense_bytes());
  if (attention.has_audited_mass())
    metrics_.audited_mass.Observe(attention.audited_mass());
}

void RequestOutput::Finish() {
  v1::Summary& summary = *events_.emplace_back().mutable_summary();
  summary = builder_.Summarize();
  summary.set_request_id(id_);
  summary.mutable_usage()->set_prompt_tokens(prompt_tokens_);
  summary.mutable_usage()->mutable_prompt_tokens_details()->set_cached_tokens(
      *cached_tokens_);
  summary.mutable_usage()->mutable_attention()->set_prefill_fraction(
      dense_prefill_pairs_ > 0 ? prefill_pairs_ / dense_prefill_pairs_ : 1);
  v1::Timings& timings = *summary.mutable_timings();
  timings.set_queue_ms(Milliseconds(*started_at_ - accepted_at_));
  timings.set_prefill_ms(Milliseconds(first_token_at_ - *started_at_));
  timings.set_decode_ms(Milliseconds(last_token_at_ - first_token_at_));
  End(CauseFor(summary.finish_reason()));
}

void RequestOutput::Fail(absl::Status error, FinishCause cause) {
  error_ = std::move(error);
  End(cause);
}

void RequestOutput::End(FinishCause cause) {
  cause_ = cause;
  ended_at_ = Clock::now();
  metrics_.CountEnd(cause);
  metrics_.duration.Observe(Seconds(ended_at_ - accepted_at_));
}

bool RequestOutput::Tick(double elapsed_seconds) {
  seconds_without_text_ += elapsed_seconds;
  if (seconds_without_text_ < Seconds(kKeepAlivePeriod)) return false;
  seconds_without_text_ = 0;
  return keep_alive_due_ = true;
}

absl::StatusOr<std::optional<RequestOutput::Event>> RequestOutput::Next() {
  std::optional<Event> event;
  if (events_.empty()) {
    PSA_RETURN_IF_ERROR(error_);
    if (std::exchange(keep_alive_due_, false) && !ended()) event.emplace();
  } else {
    event = std::move(events_.front());
    events_.pop_front();
  }
  return event;
}

std::optional<NextTurn> RequestOutput::TakeNextTurn() {
  if (!ended() || !error_.ok()) return std::nullopt;
  return std::exchange(next_turn_, std::nullopt);
}

void RequestOutput::LogEnd() const {
  const auto since_accepted = [this](Clock::time_point time) {
    return std::llround(Milliseconds(time - accepted_at_));
  };
  std::vector<LogField> fields = {{"request", id_},
                                  {"outcome", NameOf(*cause_)},
                                  {"prompt_tokens", prompt_tokens_},
                                  {"cached_tokens", cached_tokens_.value_or(0)},
                                  {"generated_tokens", builder_.tokens()}};
  if (started_at_) {
    fields.emplace_back("worker", worker_);
    fields.emplace_back("queue_ms", since_accepted(*started_at_));
  }
  if (builder_.tokens() > 0)
    fields.emplace_back("first_token_ms", since_accepted(first_token_at_));
  fields.emplace_back("total_ms", since_accepted(ended_at_));
  if (resumes_ > 0) fields.emplace_back("resumes", resumes_);
  if (!error_.ok()) fields.emplace_back("error", error_.message());
  Log(*cause_ >= FinishCause::kKillsWorkers ? LogLevel::kWarning
                                            : LogLevel::kInfo,
      "request ended", fields);
}

v1::RequestStatus RequestOutput::Describe() const {
  v1::RequestStatus status;
  status.set_id(id_);
  status.set_age_seconds(Seconds(Clock::now() - accepted_at_));
  status.set_prompt_tokens(prompt_tokens_);
  status.set_cached_tokens(cached_tokens_.value_or(0));
  status.set_generated_tokens(builder_.tokens());
  status.set_max_tokens(max_tokens_);
  status.set_resumes(resumes_);
  return status;
}

}  // namespace psa::scheduler
