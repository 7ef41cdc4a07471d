#ifndef PSA_SCHEDULER_CORE_DISPATCHER_H_
#define PSA_SCHEDULER_CORE_DISPATCHER_H_

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "psa/v1/worker.pb.h"
#include "scheduler/core/batcher.h"
#include "scheduler/core/dispatch_options.h"
#include "scheduler/core/router.h"
#include "scheduler/core/sequence.h"

namespace psa::scheduler {

// One queue in front of workers that come and go.
//
// Requests leave the queue oldest first, each for the Router's choice. If that
// worker is full the request holds its place: later ones may go to other
// workers, but none passes it there. A lost worker's requests come back into
// the queue with their tokens so far, in their old places.
//
// Its time passes only in Tick. Not thread-safe.
class Dispatcher {
 public:
  struct Worker {
    std::string name;
    std::string device;
    Batcher batcher;
    bool caches_replies = false;
    int max_sequences = 0;
    uint64_t pool_bytes = 0;
    int64_t pool_tokens = 0;
    // What its prefix cache can hold, in all tiers.
    int64_t cache_tokens = 0;
    // A worker takes no new request while an operator drains it, or after
    // SIGTERM.
    bool draining = false;
    bool leaving = false;

    // When the step that it is running began.
    double step_start = 0;
    // The request that runs alone on it after crashes, or 0.
    RequestId isolated = 0;
    // The requests that wait for it, and the oldest of them.
    int queued = 0;
    RequestId first_queued = 0;

    bool serving() const { return !draining && !leaving; }
  };

  // `on_work` is told of a worker that may have a new plan. It must not call
  // back.
  Dispatcher(const DispatchOptions& options,
             std::function<void(WorkerId)> on_work);

  // Ids must rise in order of arrival. `sequence` is unfinished.
  // ResourceExhausted if it would wait, and the queue is full.
  absl::Status Add(Sequence sequence);
  // Forgets a request that it has, finished or not.
  void Remove(RequestId id);
  // The error that Add would give any request now, if there is one.
  absl::Status CheckQueue() const;

  absl::StatusOr<WorkerId> Join(const v1::WorkerHello& hello);
  void SetDraining(WorkerId id, bool draining);
  void SetLeaving(WorkerId id);
  // Call this when the worker's cache has been emptied.
  void ForgetPrefixes(WorkerId id) { router_.Forget(workers_.at(id).name); }

  struct Displaced {
    std::vector<RequestId> resumed;
    // These requests kill workers. They stay out of the queue until they are
    // removed.
    std::vector<RequestId> failed;
  };
  Displaced Leave(WorkerId id);

  // See Batcher::PrefillWhileIdle. A worker that takes no requests is left
  // alone.
  void PrefillWhileIdle(WorkerId id, Sequence expected);

  // These two pass on to the worker's Batcher.
  std::optional<Batcher::Plan> NextPlan(WorkerId id,
                                        bool even_if_empty = false);
  absl::StatusOr<std::vector<Batcher::Outcome>> Complete(
      WorkerId id, const v1::StepResult& result);

  // The caller should make the workers leave, and remove the requests.
  struct Overdue {
    std::vector<WorkerId> hung;
    std::vector<RequestId> timed_out;
  };
  Overdue Tick(double elapsed_seconds);

  // Whether a worker takes new requests.
  bool serving() const;
  // The longest sequence that a new request could reach, or 0 if there is no
  // worker to wait for. A worker that was lost is expected back for a while.
  int max_context() const;

  const std::map<WorkerId, Worker>& workers() const { return workers_; }
  const std::map<RequestId, Sequence>& sequences() const { return sequences_; }
  // Returns 0 if no worker has that name.
  WorkerId Find(absl::string_view name) const;
  int waiting() const { return static_cast<int>(waiting_.size()); }

 private:
  static bool CanRun(const Worker& worker, const Sequence& sequence);
  static bool HasRoom(const Worker& worker, const Sequence& sequence);
  absl::StatusOr<std::string> NameFor(const v1::WorkerHello& hello) const;
  absl::Status QueueIsFull() const;
  // Moves what can be moved from the queue to the workers.
  void Dispatch();
  // Returns the worker that the request should go to, or 0 if none can run it.
  WorkerId Choose(Sequence& sequence, bool& has_room);
  void Place(Sequence& sequence, WorkerId worker_id);
  void TakeBack(Sequence& sequence);

  const DispatchOptions options_;
  const std::function<void(WorkerId)> on_work_;
  Router router_;
  std::map<WorkerId, Worker> workers_;
  WorkerId last_worker_ = 0;
  std::map<RequestId, Sequence> sequences_;
  std::set<RequestId> waiting_;
  double now_ = 0;
  // The context of the worker that was lost last, and how long it still counts.
  int expected_context_ = 0;
  double expected_until_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_DISPATCHER_H_
