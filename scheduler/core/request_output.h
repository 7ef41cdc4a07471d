#ifndef PSA_SCHEDULER_CORE_REQUEST_OUTPUT_H_
#define PSA_SCHEDULER_CORE_REQUEST_OUTPUT_H_

#include <chrono>
#include <deque>
#include <functional>
#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "psa/v1/admin.pb.h"
#include "scheduler/core/batcher.h"
#include "scheduler/core/metrics.h"
#include "scheduler/text/next_turn.h"
#include "scheduler/text/reply_builder.h"

namespace psa::scheduler {

// The client's side of an accepted request: its reply so far, the events that
// it has yet to take, and the account of it in the metrics and the log. It
// outlasts workers, and ends exactly once. Not thread-safe, but for Wake, and
// for LogEnd once it has ended.
class RequestOutput {
 public:
  using Clock = std::chrono::steady_clock;
  using Event = v1::GenerateStreamResponse;

  // The references must outlive this object.
  RequestOutput(std::string id, int prompt_tokens, ReplyOptions options,
                std::optional<NextTurn> next_turn, std::function<void()> wake,
                const model::Tokenizer& tokenizer,
                const SchedulerMetrics& metrics);

  // A plan for `worker` begins its prefill, perhaps not for the first time.
  void Start(const std::string& worker);
  // Notes that the request's worker was lost, and that it goes on.
  void Resume();
  // Takes a step's outcome, which may end it.
  void Take(const Batcher::Outcome& outcome, Clock::time_point now);
  void Fail(absl::Status error, FinishCause cause);

  // Lets time pass. Returns whether that made an event due.
  bool Tick(double elapsed_seconds);

  // See Reply::Next.
  absl::StatusOr<std::optional<Event>> Next();

  // Returns nothing unless this is a chat that has ended well.
  std::optional<NextTurn> TakeNextTurn();

  void Wake() const { wake_(); }
  void LogEnd() const;

  const std::string& id() const { return id_; }
  bool ended() const { return cause_.has_value(); }
  // Describes the request, except for its state and its worker.
  v1::RequestStatus Describe() const;

 private:
  void TakePrefill(const Batcher::Outcome& outcome);
  void CountToken(const v1::SequenceOutput& output, Clock::time_point now);
  void Finish();
  void End(FinishCause cause);

  const std::string id_;
  const int prompt_tokens_;
  const int max_tokens_;
  const std::function<void()> wake_;
  const SchedulerMetrics& metrics_;
  ReplyBuilder builder_;
  std::optional<NextTurn> next_turn_;

  std::deque<Event> events_;
  double seconds_without_text_ = 0;
  bool keep_alive_due_ = false;
  absl::Status error_;
  std::optional<FinishCause> cause_;

  // The last worker that the request ran on.
  std::string worker_;
  std::optional<int> cached_tokens_;
  double prefill_pairs_ = 0;
  double dense_prefill_pairs_ = 0;
  int resumes_ = 0;
  const Clock::time_point accepted_at_ = Clock::now();
  std::optional<Clock::time_point> started_at_;
  Clock::time_point first_token_at_;
  Clock::time_point last_token_at_;
  Clock::time_point ended_at_;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_REQUEST_OUTPUT_H_
