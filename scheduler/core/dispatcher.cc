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

absl::Status Dispatcher::Add(RequestId id, Job job, Prefixes prefixes) {
  tickets_[id] = {.job = std::move(job), .prefixes = std::move(prefixes)};
  waiting_.insert(id);
  Dispatch();
  if (!waiting_.contains(id) || waiting() <= options_.max_queue)
    return absl::OkStatus();
  Remove(id);
  return QueueIsFull();
}

void Dispatcher::Remove(RequestId id) {
  if (tickets_.at(id).worker != 0) TakeBack(id);
  waiting_.erase(id);
  tickets_.erase(id);
  Dispatch();
}

absl::Status Dispatcher::CheckQueue() const {
  if (waiting() < std::max(options_.max_queue, 1)) return absl::OkStatus();
  return QueueIsFull();
}

absl::Status Dispatcher::QueueIsFull() const {
  return absl::ResourceExhaustedError(
      absl::StrCat("the queue is full: ", tickets_.size() - waiting_.size(),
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
                       Batcher::Create(hello, options_.prefill_chunk));
  const int64_t pool_tokens = TokensIn(hello.pool_bytes(), hello);
  const int64_t tier_tokens = TokensIn(hello.tiering().tier_bytes(), hello);
  workers_.emplace(
      ++last_worker_,
      Worker{.name = std::move(name),
             .device = hello.device(),
             .batcher = std::move(batcher),
             .pool_bytes = hello.pool_bytes(),
             .pool_tokens = pool_tokens,
             .cache_tokens =
                 hello.caches_prefixes() ? pool_tokens + tier_tokens : 0});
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
  on_work_(id);
  Dispatch();
}

Dispatcher::Orphans Dispatcher::Leave(WorkerId id) {
  Worker& worker = workers_.at(id);
  Orphans orphans;
  for (const Batcher::Member& member : worker.batcher.Members()) {
    TakeBack(member.request);
    Ticket& ticket = tickets_.at(member.request);
    if (member.in_flight && !worker.leaving)
      ticket.crashes.Add(std::ssize(ticket.job.tokens));
    if (ticket.crashes.guilty()) {
      orphans.guilty.push_back(member.request);
    } else {
      orphans.resumed.push_back(member.request);
      waiting_.insert(member.request);
    }
  }
  if (worker.serving()) {
    expected_context_ = worker.batcher.max_context();
    expected_until_ = now_ + options_.worker_wait_seconds;
  }
  workers_.erase(id);
  Dispatch();
  return orphans;
}

std::optional<Batcher::Plan> Dispatcher::NextPlan(WorkerId id,
                                                  bool even_if_empty) {
  Worker& worker = workers_.at(id);
  if (!worker.batcher.busy()) worker.owes_since = now_;
  return worker.batcher.NextPlan(even_if_empty);
}

absl::StatusOr<std::vector<Batcher::Outcome>> Dispatcher::Complete(
    WorkerId id, const v1::StepResult& result) {
  Worker& worker = workers_.at(id);
  PSA_ASSIGN_OR_RETURN(std::vector<Batcher::Outcome> outcomes,
                       worker.batcher.Complete(result));
  worker.owes_since = now_;
  bool requeued = false;
  for (const Batcher::Outcome& outcome : outcomes) {
    if (outcome.outgrew_worker) {
      TakeBack(outcome.request);
      waiting_.insert(outcome.request);
      requeued = true;
    } else if (outcome.request == worker.isolated &&
               !tickets_.at(outcome.request)
                    .crashes.MustRunAlone(outcome.done_tokens + 1)) {
      worker.isolated = 0;
    }
  }
  // This runs at every step, so the queue is walked only if something can move.
  if (requeued || (worker.in_line > 0 &&
                   HasRoom(worker, tickets_.at(worker.first_in_line)))) {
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
        now_ - worker.owes_since > options_.step_timeout_seconds) {
      overdue.hung.push_back(id);
    }
  }
  for (const RequestId id : waiting_) {
    Ticket& ticket = tickets_.at(id);
    if (std::ranges::any_of(workers_, [&](const auto& entry) {
          return CanRun(entry.second, ticket);
        })) {
      ticket.stranded_at.reset();
      continue;
    }
    if (!ticket.stranded_at) ticket.stranded_at = now_;
    if (now_ - *ticket.stranded_at >= options_.worker_wait_seconds)
      overdue.stranded.push_back(id);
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

bool Dispatcher::CanRun(const Worker& worker, const Ticket& ticket) {
  return worker.serving() &&
         std::ssize(ticket.job.tokens) < worker.batcher.max_context();
}

bool Dispatcher::HasRoom(const Worker& worker, const Ticket& ticket) {
  if (ticket.MustRunAlone()) return worker.batcher.size() == 0;
  return worker.isolated == 0 && worker.batcher.HasRoom(ticket.job);
}

void Dispatcher::Dispatch() {
  int without_line = 0;
  for (auto& [id, worker] : workers_) {
    worker.in_line = 0;
    without_line += worker.serving();
  }
  for (auto next = waiting_.begin();
       next != waiting_.end() && without_line > 0;) {
    const RequestId id = *next++;
    bool has_room = false;
    const WorkerId chosen = Choose(tickets_.at(id), has_room);
    if (chosen == 0) continue;
    if (has_room) {
      Place(id, chosen);
    } else if (Worker& worker = workers_.at(chosen); worker.in_line++ == 0) {
      worker.first_in_line = id;
      --without_line;
    }
  }
}

WorkerId Dispatcher::Choose(Ticket& ticket, bool& has_room) {
  std::vector<WorkerId> ids;
  std::vector<Router::Candidate> candidates;
  for (const auto& [id, worker] : workers_) {
    if (!CanRun(worker, ticket)) continue;
    ids.push_back(id);
    candidates.push_back(
        {.name = worker.name,
         .requests = worker.batcher.size(),
         .in_line = worker.in_line,
         .has_room = worker.in_line == 0 && HasRoom(worker, ticket)});
  }
  if (ids.empty()) return 0;
  if (!ticket.choosy_since &&
      std::ranges::any_of(candidates, &Router::Candidate::has_room)) {
    ticket.choosy_since = now_;
  }
  const size_t choice = router_.Choose(
      ticket.prefixes, candidates, now_ - ticket.choosy_since.value_or(now_));
  has_room = candidates[choice].has_room;
  return ids[choice];
}

void Dispatcher::Place(RequestId id, WorkerId worker_id) {
  Ticket& ticket = tickets_.at(id);
  Worker& worker = workers_.at(worker_id);
  waiting_.erase(id);
  ticket.worker = worker_id;
  ticket.stranded_at = ticket.choosy_since = std::nullopt;
  if (ticket.MustRunAlone()) worker.isolated = id;
  if (worker.cache_tokens > 0)
    router_.Remember(worker.name, worker.cache_tokens, ticket.prefixes);
  worker.batcher.Add(id, std::move(ticket.job));
  on_work_(worker_id);
}

void Dispatcher::TakeBack(RequestId id) {
  Ticket& ticket = tickets_.at(id);
  Worker& worker = workers_.at(ticket.worker);
  ticket.job = worker.batcher.Remove(id);
  if (worker.isolated == id) worker.isolated = 0;
  on_work_(std::exchange(ticket.worker, 0));
}

}  // namespace psa::scheduler
