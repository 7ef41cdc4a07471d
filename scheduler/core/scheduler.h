#ifndef PSA_SCHEDULER_CORE_SCHEDULER_H_
#define PSA_SCHEDULER_CORE_SCHEDULER_H_

#include <functional>
#include <future>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/log.h"
#include "base/mutex.h"
#include "model/tokenizer.h"
#include "psa/v1/admin.pb.h"
#include "scheduler/core/cache_commands.h"
#include "scheduler/core/dispatcher.h"
#include "scheduler/core/request_output.h"

namespace psa::scheduler {

// What the API submits: a request that is validated and tokenized. It becomes a
// Sequence for the workers, and a RequestOutput for its client.
struct Request {
  // What the client, the log and operators call it.
  std::string id;
  std::vector<int32_t> prompt;
  // A seed is drawn if there is none.
  v1::SequenceStart settings;
  ReplyOptions reply;
  // Set for a chat that may go on.
  std::optional<NextTurn> next_turn;
  // The source of a grammar, until Api::Submit has compiled it.
  std::optional<std::string> grammar;
  // See Sequence.
  std::shared_ptr<const std::string> serialized_grammar;
  // Whether it came before any drain began, and so is served in spite of one.
  bool came_before_drain = false;
};

// A client's end of a request. Destroying it cancels the request; it must not
// outlive its scheduler.
class Reply {
 public:
  virtual ~Reply() = default;

  // The next event, or none for now. Never blocks. A reply ends exactly once:
  // with its summary, or with an error after the events that came before it. An
  // empty event only keeps a stream alive.
  virtual absl::StatusOr<std::optional<v1::GenerateStreamResponse>> Next() = 0;

  // False while the request may yet be refused, and after it has been.
  virtual bool accepted() const { return true; }
};

// Joins the requests of clients to the steps of workers: the lock around the
// Dispatcher. It has no thread of its own, and never waits for a client.
// Thread-safe.
class Scheduler {
 public:
  // `tokenizer` must outlive this object. `on_health` hears of each change of
  // Health, which at first is bad. It runs under the lock, so it must neither
  // block nor call back.
  Scheduler(const model::Tokenizer& tokenizer, const DispatchOptions& options,
            std::function<void(bool healthy)> on_health);

  // For clients.

  // Queues a request. `wake` is called when the reply may have news: on any
  // thread, with no lock held, and perhaps once more after the reply is gone.
  // It must not block.
  absl::StatusOr<std::unique_ptr<Reply>> Submit(Request request,
                                                std::function<void()> wake);
  // The error that Submit would give any request now, if there is one.
  absl::Status CheckRoom() const;
  // Returns the error that Submit would give a prompt that is too long.
  absl::Status CheckFits(int prompt_tokens) const;
  // An Unavailable error unless a worker would take a new request.
  absl::Status Health() const;

  struct Capacity {
    // 0 while there is no worker.
    int max_context = 0;
    std::string device;
    int64_t pool_tokens = 0;
    int max_sequences = 0;
  };
  Capacity capacity() const;

  // For workers.

  // Both run under the lock, until Leave, and must neither block nor call back.
  struct WorkerHooks {
    // NextMessage may have something new.
    std::function<void()> on_work;
    // The scheduler has dropped the worker.
    std::function<void()> hang_up;
  };
  absl::StatusOr<WorkerId> Join(const v1::WorkerHello& hello,
                                WorkerHooks hooks);
  // What to send now, if anything. Never blocks.
  std::optional<v1::JoinResponse> NextMessage(WorkerId worker);
  absl::Status Complete(WorkerId worker, const v1::StepResult& result);
  // The worker has said that it is about to stop; see v1::Leaving.
  void BeginLeaving(WorkerId worker);
  // The worker's requests go on without it. `cause` is for the log.
  void Leave(WorkerId worker, absl::string_view cause);

  // For operators; see admin.proto.

  // Describes the server, except for the model's name.
  v1::GetStatusResponse Describe() const;
  v1::ListRequestsResponse ListRequests() const;
  // Returns how many requests had that id.
  int Cancel(absl::string_view id);
  absl::StatusOr<v1::DrainResponse> Drain(const v1::DrainRequest& request);
  absl::StatusOr<std::future<CacheCommands::Report>> RunCacheCommand(
      const v1::RunCacheCommandRequest& request);
  const SchedulerMetrics& metrics() const { return metrics_; }

  // For the process.

  // Lets time pass for the timeouts, and gives idle workers the next turns of
  // their last chats to prefill. Call it several times a second.
  void Tick(double elapsed_seconds);
  // Refuses new requests for good.
  void StopAccepting();
  // Whether every Reply has been destroyed.
  bool idle() const;
  // Also fails the requests that remain, and hangs up on the workers.
  void Shutdown();

 private:
  class Handle;
  class Update;

  struct LogLine {
    LogLevel level;
    std::string message;
    std::vector<LogField> fields;
  };
  // What may block or call back, and so waits until the lock is released.
  struct Deferred {
    std::vector<LogLine> lines;
    std::vector<std::shared_ptr<RequestOutput>> ended;
    std::vector<std::shared_ptr<RequestOutput>> to_wake;
  };

  // A chat that has ended, with its prompt and settings.
  struct LastChat {
    NextTurn next_turn;
    Sequence sequence;
  };

  // The scheduler's end of a worker's stream.
  struct Link {
    WorkerHooks hooks;
    CacheCommands commands;
    RequestOutput::Clock::time_point joined_at = RequestOutput::Clock::now();
    bool told_drained = false;
    // These come from the worker's last result.
    uint64_t pool_used_bytes = 0;
    std::optional<v1::CacheStats> cache;
    // Kept until the worker is idle.
    std::optional<LastChat> last_chat;
  };

  absl::Status CheckAccepting() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool healthy() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::StatusOr<WorkerId> FindWorker(const std::string& name) const
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void NoteLastChat(RequestId id, WorkerId worker)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void CheckTimeouts(double elapsed_seconds) ABSL_LOCKS_EXCLUDED(mutex_);
  void PrefillNextTurn() ABSL_LOCKS_EXCLUDED(mutex_);
  void Forget(RequestId id) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Fail(RequestId id, const absl::Status& error, FinishCause cause)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void DropWorker(WorkerId worker, absl::string_view cause,
                  const monitoring::Counter& lost)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const model::Tokenizer& tokenizer_;
  const DispatchOptions options_;
  const std::function<void(bool)> on_health_;
  const SchedulerMetrics metrics_;
  const RequestOutput::Clock::time_point started_at_ =
      RequestOutput::Clock::now();

  mutable Mutex mutex_;
  Deferred deferred_ ABSL_GUARDED_BY(mutex_);
  Dispatcher dispatcher_ ABSL_GUARDED_BY(mutex_);
  std::map<WorkerId, Link> links_ ABSL_GUARDED_BY(mutex_);
  std::map<RequestId, std::shared_ptr<RequestOutput>> requests_
      ABSL_GUARDED_BY(mutex_);
  RequestId last_id_ ABSL_GUARDED_BY(mutex_) = 0;
  int open_replies_ ABSL_GUARDED_BY(mutex_) = 0;
  bool draining_ ABSL_GUARDED_BY(mutex_) = false;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  bool shut_down_ ABSL_GUARDED_BY(mutex_) = false;
  bool was_healthy_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_SCHEDULER_H_
