#include "scheduler/core/dispatcher.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

int64_t TokensIn(uint64_t bytes, const v1::WorkerHello& hello) {
  constexpr uint64_t kPlenty = uint64_t{1} << 40;
  if (hello.bytes_per_token() == 0) return kPlenty;
  return static_cast<int64_t>(
      std::min(bytes / hello.bytes_per_token(), kPlenty));
}

}  // namespace

Dispatcher::Dispatcher(const DispatchOptions& options,
                       std::function<void(WorkerId)> on_work)
    : options_(options), on_work_(std::move(on_work)) {}

absl::Status Dispatcher::Add(Sequence sequence) {
  const RequestId id = sequence.id;
  sequences_[id] = std::move(sequence);
  waiting_.insert(id);
  Dispatch();
  if (!waiting_.contains(id) || waiting() <= options_.max_queue)
    return absl::OkStatus();
  Remove(id);
  return QueueIsFull();
}

void Dispatcher::Remove(RequestId id) {
  if (sequences_.at(id).worker != 0) TakeBack(sequences_.at(id));
  waiting_.erase(id);
  sequences_.erase(id);
  Dispatch();
}

absl::Status Dispatcher::CheckQueue() const {
  if (waiting() < std::max(options_.max_queue, 1)) return absl::OkStatus();
  return QueueIsFull();
}

absl::Status Dispatcher::QueueIsFull() const {
  return absl::ResourceExhaustedError(
      absl::StrCat("the queue is full: ", sequences_.size() - waiting_.size(),
                   " requests run and ", waiting_.size(),
                   " wait (--max-queue); try again later"));
}

absl::StatusOr<std::string> Dispatcher::NameFor(
    const v1::WorkerHello& hello) const {
  std::string name = hello.name().empty()
                         ? absl::StrCat("worker-", last_worker_ + 1)
                         : hello.name();
  if (name.size() > kMaxWorkerNameBytes ||
      !std::ranges::all_of(name, absl::ascii_isgraph)) {
    return absl::InvalidArgumentError(
        absl::StrCat("a worker's name must be at most ", kMaxWorkerNameBytes,
                     " ASCII characters, with no space"));
  }
  if (Find(name) == 0) return name;
  return absl::AlreadyExistsError(
      absl::StrCat("a worker named ", name, " has joined already"));
}

absl::StatusOr<WorkerId> Dispatcher::Join(const v1::WorkerHello& hello) {
  if (std::ssize(workers_) == kMaxWorkers) {
    return absl::ResourceExhaustedError(
        absl::StrCat("the scheduler has ", kMaxWorkers, " workers already"));
  }
  PSA_ASSIGN_OR_RETURN(std::string name, NameFor(hello));
  PSA_ASSIGN_OR_RETURN(Batcher batcher,
                       Batcher::Create(hello, options_.prefill));
  const int64_t pool_tokens = TokensIn(hello.pool_bytes(), hello);
  const int64_t tier_tokens = TokensIn(hello.tiering().tier_bytes(), hello);
  workers_.emplace(
      ++last_worker_,
      Worker{.name = std::move(name),
             .device = hello.device(),
             .batcher = std::move(batcher),
             .caches_replies = hello.caches_replies(),
             .max_sequences = static_cast<int>(hello.max_sequences()),
             .pool_bytes = hello.pool_bytes(),
             .pool_tokens = pool_tokens,
             .cache_tokens = pool_tokens + tier_tokens});
  expected_until_ = 0;
  Dispatch();
  return last_worker_;
}

void Dispatcher::SetDraining(WorkerId id, bool draining) {
  workers_.at(id).draining = draining;
  Dispatch();
}

void Dispatcher::SetLeaving(WorkerId id) {
  workers_.at(id).leaving = true;
  workers_.at(id).batcher.StopIdlePrefill();
  on_work_(id);
  Dispatch();
}

Dispatcher::Displaced Dispatcher::Leave(WorkerId id) {
  Worker& worker = workers_.at(id);
  Displaced displaced;
  for (Sequence* sequence : worker.batcher.sequences()) {
    if (worker.batcher.IsInFlight(*sequence) && !worker.leaving)
      sequence->crashes.Add(sequence->length());
    TakeBack(*sequence);
    if (sequence->crashes.MustFail()) {
      displaced.failed.push_back(sequence->id);
    } else {
      displaced.resumed.push_back(sequence->id);
      waiting_.insert(sequence->id);
    }
  }
  if (worker.serving()) {
    expected_context_ = worker.batcher.max_context();
    expected_until_ = now_ + options_.worker_wait_seconds;
  }
  workers_.erase(id);
  Dispatch();
  return displaced;
}

void Dispatcher::PrefillWhileIdle(WorkerId id, Sequence expected) {
  Worker& worker = workers_.at(id);
  if (!worker.serving()) return;
  worker.batcher.PrefillWhileIdle(std::move(expected));
  on_work_(id);
}

std::optional<Batcher::Plan> Dispatcher::NextPlan(WorkerId id,
                                                  bool even_if_empty) {
  Worker& worker = workers_.at(id);
  if (!worker.batcher.busy()) worker.step_start = now_;
  return worker.batcher.NextPlan(even_if_empty);
}

absl::StatusOr<std::vector<Batcher::Outcome>> Dispatcher::Complete(
    WorkerId id, const v1::StepResult& result) {
  Worker& worker = workers_.at(id);
  PSA_ASSIGN_OR_RETURN(std::vector<Batcher::Outcome> outcomes,
                       worker.batcher.Complete(result));
  worker.step_start = now_;
  bool requeued = false;
  for (const Batcher::Outcome& outcome : outcomes) {
    Sequence& sequence = sequences_.at(outcome.request);
    if (outcome.outgrew_worker) {
      TakeBack(sequence);
      waiting_.insert(outcome.request);
      requeued = true;
    } else if (sequence.id == worker.isolated &&
               !sequence.crashes.MustRunAlone(outcome.computed_tokens + 1)) {
      worker.isolated = 0;
    }
  }
  // This runs at every step, so the queue is walked only if something can move.
  if (requeued || (worker.queued > 0 &&
                   HasRoom(worker, sequences_.at(worker.first_queued)))) {
    Dispatch();
  }
  on_work_(id);
  return outcomes;
}

Dispatcher::Overdue Dispatcher::Tick(double elapsed_seconds) {
  now_ += elapsed_seconds;
  Dispatch();
  Overdue overdue;
  for (const auto& [id, worker] : workers_) {
    if (worker.batcher.busy() &&
        now_ - worker.step_start > options_.step_timeout_seconds) {
      overdue.hung.push_back(id);
    }
  }
  for (const RequestId id : waiting_) {
    Sequence& sequence = sequences_.at(id);
    if (std::ranges::any_of(workers_, [&](const auto& entry) {
          return CanRun(entry.second, sequence);
        })) {
      sequence.no_worker_since.reset();
      continue;
    }
    if (!sequence.no_worker_since) sequence.no_worker_since = now_;
    if (now_ - *sequence.no_worker_since >= options_.worker_wait_seconds)
      overdue.timed_out.push_back(id);
  }
  return overdue;
}

bool Dispatcher::serving() const {
  return std::ranges::any_of(
      workers_, [](const auto& entry) { return entry.second.serving(); });
}

int Dispatcher::max_context() const {
  int longest = now_ < expected_until_ ? expected_context_ : 0;
  for (const auto& [id, worker] : workers_) {
    if (worker.serving())
      longest = std::max(longest, worker.batcher.max_context());
  }
  return longest;
}

WorkerId Dispatcher::Find(absl::string_view name) const {
  for (const auto& [id, worker] : workers_) {
    if (worker.name == name) return id;
  }
  return 0;
}

bool Dispatcher::CanRun(const Worker& worker, const Sequence& sequence) {
  return worker.serving() && sequence.length() < worker.batcher.max_context();
}

bool Dispatcher::HasRoom(const Worker& worker, const Sequence& sequence) {
  if (sequence.MustRunAlone()) return worker.batcher.size() == 0;
  return worker.isolated == 0 && worker.batcher.HasRoom(sequence);
}

void Dispatcher::Dispatch() {
  int without_queue = 0;
  for (auto& [id, worker] : workers_) {
    worker.queued = 0;
    without_queue += worker.serving();
  }
  for (auto next = waiting_.begin();
       next != waiting_.end() && without_queue > 0;) {
    const RequestId id = *next++;
    bool has_room = false;
    const WorkerId chosen = Choose(sequences_.at(id), has_room);
    if (chosen == 0) continue;
    if (has_room) {
      Place(sequences_.at(id), chosen);
    } else if (Worker& worker = workers_.at(chosen); worker.queued++ == 0) {
      worker.first_queued = id;
      --without_queue;
    }
  }
}

WorkerId Dispatcher::Choose(Sequence& sequence, bool& has_room) {
  std::vector<WorkerId> ids;
  std::vector<Router::Candidate> candidates;
  for (const auto& [id, worker] : workers_) {
    if (!CanRun(worker, sequence)) continue;
    ids.push_back(id);
    candidates.push_back(
        {.name = worker.name,
         .requests = worker.batcher.size(),
         .queued = worker.queued,
         .has_room = worker.queued == 0 && HasRoom(worker, sequence)});
  }
  if (ids.empty()) return 0;
  if (!sequence.affinity_wait_start &&
      std::ranges::any_of(candidates, &Router::Candidate::has_room)) {
    sequence.affinity_wait_start = now_;
  }
  const size_t choice =
      router_.Choose(sequence.prefixes, candidates,
                     now_ - sequence.affinity_wait_start.value_or(now_));
  has_room = candidates[choice].has_room;
  return ids[choice];
}

void Dispatcher::Place(Sequence& sequence, WorkerId worker_id) {
  Worker& worker = workers_.at(worker_id);
  waiting_.erase(sequence.id);
  sequence.worker = worker_id;
  sequence.no_worker_since = sequence.affinity_wait_start = std::nullopt;
  if (sequence.MustRunAlone()) worker.isolated = sequence.id;
  router_.Remember(worker.name, worker.cache_tokens, sequence.prefixes);
  worker.batcher.Add(sequence);
  on_work_(worker_id);
}

void Dispatcher::TakeBack(Sequence& sequence) {
  Worker& worker = workers_.at(sequence.worker);
  worker.batcher.Remove(sequence);
  if (worker.isolated == sequence.id) worker.isolated = 0;
  on_work_(std::exchange(sequence.worker, 0));
}

}  // namespace psa::scheduler
