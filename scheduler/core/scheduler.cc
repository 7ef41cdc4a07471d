#include "scheduler/core/scheduler.h"

#include <algorithm>
#include <random>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"

namespace psa::scheduler {
namespace {

constexpr char kShuttingDown[] = "the server is shutting down";
constexpr char kNoWorker[] = "no worker is ready";

uint64_t RandomSeed() {
  std::random_device device;
  return std::uniform_int_distribution<uint64_t>()(device);
}

absl::StatusOr<int> RoomAfter(int prompt_tokens, int max_context) {
  if (prompt_tokens < max_context) return max_context - prompt_tokens;
  return absl::OutOfRangeError(
      // Clients that shorten a chat by themselves look for the first words.
      absl::StrCat("the prompt is too long: the prompt has ", prompt_tokens,
                   " tokens, but the maximum context length is ", max_context,
                   " tokens for the prompt and the reply together"));
}

}  // namespace

// Holds the lock for one change, and then does what that change deferred.
class ABSL_SCOPED_LOCKABLE Scheduler::Update {
 public:
  explicit Update(Scheduler& scheduler)
      ABSL_EXCLUSIVE_LOCK_FUNCTION(scheduler.mutex_)
      : scheduler_(scheduler) {
    scheduler.mutex_.lock();
  }

  ~Update() ABSL_UNLOCK_FUNCTION() {
    const bool healthy = scheduler_.healthy();
    if (std::exchange(scheduler_.was_healthy_, healthy) != healthy)
      scheduler_.on_health_(healthy);
    const Deferred deferred = std::exchange(scheduler_.deferred_, {});
    scheduler_.mutex_.unlock();
    for (const LogLine& line : deferred.lines)
      Log(line.level, line.message, line.fields);
    for (const auto& request : deferred.ended) request->LogEnd();
    for (const auto& request : deferred.to_wake) request->Wake();
  }

 private:
  Scheduler& scheduler_;
};

class Scheduler::Handle final : public Reply {
 public:
  Handle(Scheduler& scheduler, RequestId id,
         std::shared_ptr<RequestOutput> request)
      : scheduler_(scheduler), id_(id), request_(std::move(request)) {}

  ~Handle() override {
    const Update update(scheduler_);
    --scheduler_.open_replies_;
    if (request_->ended()) return;
    request_->Fail(absl::CancelledError("the client left"),
                   FinishCause::kCancelled);
    scheduler_.Forget(id_);
  }

  absl::StatusOr<std::optional<v1::GenerateStreamResponse>> Next() override {
    const MutexLock lock(scheduler_.mutex_);
    return request_->Next();
  }

 private:
  Scheduler& scheduler_;
  const RequestId id_;
  const std::shared_ptr<RequestOutput> request_;
};

Scheduler::Scheduler(const model::Tokenizer& tokenizer,
                     const DispatchOptions& options,
                     std::function<void(bool)> on_health)
    : tokenizer_(tokenizer),
      options_(options),
      on_health_(std::move(on_health)),
      dispatcher_(options, [this](WorkerId worker) {
        mutex_.AssumeHeld();
        // A worker is given work as it joins, before it has a link.
        const auto link = links_.find(worker);
        if (link != links_.end()) link->second.hooks.on_work();
      }) {}

absl::Status Scheduler::CheckAccepting() const {
  if (stopping_) return absl::UnavailableError(kShuttingDown);
  if (draining_) return absl::UnavailableError("the server is draining");
  if (dispatcher_.max_context() > 0) return absl::OkStatus();
  return absl::UnavailableError(links_.empty() ? kNoWorker
                                               : "every worker is draining");
}

bool Scheduler::healthy() const {
  return !stopping_ && !draining_ && dispatcher_.serving();
}

absl::Status Scheduler::CheckRoom() const {
  const MutexLock lock(mutex_);
  PSA_RETURN_IF_ERROR(CheckAccepting());
  return dispatcher_.CheckQueue();
}

absl::Status Scheduler::CheckFits(int prompt_tokens) const {
  const MutexLock lock(mutex_);
  return RoomAfter(prompt_tokens, dispatcher_.max_context()).status();
}

absl::Status Scheduler::Health() const {
  const MutexLock lock(mutex_);
  PSA_RETURN_IF_ERROR(CheckAccepting());
  return healthy() ? absl::OkStatus() : absl::UnavailableError(kNoWorker);
}

absl::StatusOr<std::unique_ptr<Reply>> Scheduler::Submit(
    Request request, std::function<void()> wake) {
  const int prompt_tokens = static_cast<int>(request.prompt.size());
  request.settings.set_prompt_tokens(prompt_tokens);
  if (!request.settings.sampling().has_seed()) {
    request.settings.mutable_sampling()->set_seed(RandomSeed());
  }
  Prefixes prefixes =
      HashPrefixes(request.settings.cache_salt(), request.prompt);

  const MutexLock lock(mutex_);
  if (!request.came_before_drain || shut_down_ ||
      dispatcher_.max_context() == 0)
    PSA_RETURN_IF_ERROR(CheckAccepting());
  PSA_ASSIGN_OR_RETURN(const int room,
                       RoomAfter(prompt_tokens, dispatcher_.max_context()));
  request.reply.max_tokens = std::min(request.reply.max_tokens, room);
  const RequestId id = ++last_id_;
  PSA_RETURN_IF_ERROR(dispatcher_.Add(
      {.id = id,
       .tokens = std::move(request.prompt),
       .max_length = prompt_tokens + request.reply.max_tokens,
       .settings = std::move(request.settings),
       .serialized_grammar = std::move(request.serialized_grammar),
       .prefixes = std::move(prefixes)}));
  requests_[id] = std::make_shared<RequestOutput>(
      std::move(request.id), prompt_tokens, std::move(request.reply),
      std::move(request.next_turn), std::move(wake), tokenizer_, metrics_);
  ++open_replies_;
  return std::make_unique<Handle>(*this, id, requests_[id]);
}

void Scheduler::Forget(RequestId id) {
  deferred_.ended.push_back(std::move(requests_.extract(id).mapped()));
  dispatcher_.Remove(id);
}

void Scheduler::Fail(RequestId id, const absl::Status& error,
                     FinishCause cause) {
  deferred_.to_wake.emplace_back(requests_.at(id))->Fail(error, cause);
  Forget(id);
}

absl::StatusOr<WorkerId> Scheduler::Join(const v1::WorkerHello& hello,
                                         WorkerHooks hooks) {
  const Update update(*this);
  if (shut_down_) return absl::UnavailableError(kShuttingDown);
  PSA_ASSIGN_OR_RETURN(const WorkerId id, dispatcher_.Join(hello));
  links_[id].hooks = std::move(hooks);
  const Dispatcher::Worker& worker = dispatcher_.workers().at(id);
  const int context = worker.batcher.max_context();
  deferred_.lines.push_back({LogLevel::kInfo,
                             "a worker joined",
                             {{"worker", worker.name},
                              {"device", worker.device},
                              {"context", context}}});
  if (std::cmp_less(context, hello.max_context())) {
    deferred_.lines.push_back(
        {LogLevel::kWarning,
         absl::StrCat("the KV pool holds only ", context, " of the context's ",
                      hello.max_context(),
                      " tokens; see --pool-size and --kv-type"),
         {{"worker", worker.name}}});
  }
  return id;
}

std::optional<v1::JoinResponse> Scheduler::NextMessage(WorkerId worker) {
  const MutexLock lock(mutex_);
  if (!links_.contains(worker)) return std::nullopt;
  Link& link = links_.at(worker);
  if (link.told_drained) return std::nullopt;
  const Dispatcher::Worker& state = dispatcher_.workers().at(worker);
  v1::JoinResponse order;
  if (auto plan = dispatcher_.NextPlan(worker, link.commands.due())) {
    for (const RequestId id : plan->started)
      requests_.at(id)->Start(state.name);
    link.commands.AttachTo(plan->step);
    *order.mutable_plan() = std::move(plan->step);
    return order;
  }
  if (!state.leaving || state.batcher.size() > 0 || state.batcher.busy())
    return std::nullopt;
  link.told_drained = true;
  order.set_drained(true);
  return order;
}

absl::Status Scheduler::Complete(WorkerId worker,
                                 const v1::StepResult& result) {
  const Update update(*this);
  const auto link = links_.find(worker);
  if (link == links_.end())
    return absl::UnavailableError("the worker was dismissed");
  PSA_ASSIGN_OR_RETURN(const auto outcomes,
                       dispatcher_.Complete(worker, result));
  link->second.commands.Collect(result);
  link->second.pool_used_bytes = result.pool_used_bytes();
  if (result.has_cache()) link->second.cache = result.cache();
  const auto now = RequestOutput::Clock::now();
  deferred_.to_wake.reserve(outcomes.size());
  for (const Batcher::Outcome& outcome : outcomes) {
    // An earlier token of the same step may have ended it.
    if (!requests_.contains(outcome.request)) continue;
    RequestOutput& request =
        *deferred_.to_wake.emplace_back(requests_.at(outcome.request));
    request.Take(outcome, now);
    if (!request.ended()) continue;
    NoteLastChat(outcome.request, worker);
    Forget(outcome.request);
  }
  return absl::OkStatus();
}

void Scheduler::NoteLastChat(RequestId id, WorkerId worker) {
  std::optional<NextTurn> next_turn = requests_.at(id)->TakeNextTurn();
  if (!next_turn || !dispatcher_.workers().at(worker).caches_replies) return;
  const Sequence& ended = dispatcher_.sequences().at(id);
  Sequence sequence = {
      .tokens = {ended.tokens.begin(),
                 ended.tokens.begin() + ended.settings.prompt_tokens()}};
  *sequence.settings.mutable_attention() = ended.settings.attention();
  sequence.settings.set_cache_salt(ended.settings.cache_salt());
  sequence.settings.set_speculate(v1::SPECULATION_OFF);
  links_.at(worker).last_chat = {*std::move(next_turn), std::move(sequence)};
}

void Scheduler::PrefillNextTurn() {
  WorkerId worker = 0;
  std::optional<LastChat> chat;
  {
    const MutexLock lock(mutex_);
    for (auto& [id, link] : links_) {
      if (chat || dispatcher_.workers().at(id).batcher.size() > 0) continue;
      worker = id;
      chat = std::exchange(link.last_chat, std::nullopt);
    }
  }
  if (!chat) return;
  // Rendering is slow, so it runs without the lock.
  Sequence& sequence = chat->sequence;
  sequence.tokens = chat->next_turn.RewrittenPrompt(sequence.tokens);
  if (sequence.tokens.empty()) return;
  sequence.settings.set_prompt_tokens(sequence.length());
  const MutexLock lock(mutex_);
  if (links_.contains(worker) && !stopping_)
    dispatcher_.PrefillWhileIdle(worker, std::move(sequence));
}

void Scheduler::BeginLeaving(WorkerId worker) {
  const Update update(*this);
  if (links_.contains(worker)) dispatcher_.SetLeaving(worker);
}

void Scheduler::Leave(WorkerId worker, absl::string_view cause) {
  const Update update(*this);
  if (links_.contains(worker)) DropWorker(worker, cause, metrics_.workers_gone);
}

void Scheduler::DropWorker(WorkerId worker, absl::string_view cause,
                           const monitoring::Counter& lost) {
  const Dispatcher::Worker& state = dispatcher_.workers().at(worker);
  const int requests = state.batcher.size();
  if (requests == 0 && (state.leaving || stopping_)) {
    deferred_.lines.push_back(
        {LogLevel::kInfo, "a worker left", {{"worker", state.name}}});
  } else {
    lost.Add();
    deferred_.lines.push_back(
        {requests > 0 ? LogLevel::kWarning : LogLevel::kInfo,
         "lost a worker",
         {{"worker", state.name}, {"cause", cause}, {"requests", requests}}});
  }
  links_.erase(worker);
  const Dispatcher::Displaced displaced = dispatcher_.Leave(worker);
  for (const RequestId id : displaced.resumed) requests_.at(id)->Resume();
  for (const RequestId id : displaced.failed) {
    Fail(id,
         absl::InternalError(absl::StrCat(
             "the request was given up: ", CrashRecord::kCrashesToFail,
             " workers in a row died or hung while they ran it")),
         FinishCause::kKillsWorkers);
  }
}

void Scheduler::Tick(double elapsed_seconds) {
  CheckTimeouts(elapsed_seconds);
  PrefillNextTurn();
}

void Scheduler::CheckTimeouts(double elapsed_seconds) {
  const Update update(*this);
  for (const auto& [id, request] : requests_) {
    if (request->Tick(elapsed_seconds)) deferred_.to_wake.push_back(request);
  }
  const Dispatcher::Overdue overdue = dispatcher_.Tick(elapsed_seconds);
  for (const RequestId id : overdue.timed_out) {
    Fail(id,
         absl::UnavailableError(
             absl::StrCat("the worker is gone, and none that can run the "
                          "request came within ",
                          options_.worker_wait_seconds, " s (--worker-wait)")),
         FinishCause::kUnavailable);
  }
  for (const WorkerId worker : overdue.hung) {
    links_.at(worker).hooks.hang_up();
    DropWorker(
        worker,
        absl::StrCat("a step took more than ", options_.step_timeout_seconds,
                     " s (--step-timeout)"),
        metrics_.workers_hung);
  }
}

int Scheduler::Cancel(absl::string_view id) {
  const Update update(*this);
  std::vector<RequestId> named;
  for (const auto& [number, request] : requests_) {
    if (request->id() == id) named.push_back(number);
  }
  for (const RequestId number : named) {
    Fail(number, absl::CancelledError("an operator cancelled the request"),
         FinishCause::kCancelled);
  }
  return static_cast<int>(named.size());
}

absl::StatusOr<WorkerId> Scheduler::FindWorker(const std::string& name) const {
  if (const WorkerId worker = dispatcher_.Find(name)) return worker;
  return absl::NotFoundError(
      absl::StrCat("no worker is named \"", Excerpt(name), "\""));
}

absl::StatusOr<v1::DrainResponse> Scheduler::Drain(
    const v1::DrainRequest& request) {
  const Update update(*this);
  v1::DrainResponse response;
  LogLine line = {LogLevel::kInfo, request.undo()
                                       ? "an operator ended a drain"
                                       : "an operator began a drain"};
  if (request.worker().empty()) {
    draining_ = !request.undo();
    response.set_requests(requests_.size());
  } else {
    PSA_ASSIGN_OR_RETURN(const WorkerId worker, FindWorker(request.worker()));
    dispatcher_.SetDraining(worker, !request.undo());
    response.set_requests(dispatcher_.workers().at(worker).batcher.size());
    line.fields.emplace_back("worker", request.worker());
  }
  deferred_.lines.push_back(std::move(line));
  return response;
}

absl::StatusOr<std::future<CacheCommands::Report>> Scheduler::RunCacheCommand(
    const v1::RunCacheCommandRequest& request) {
  const MutexLock lock(mutex_);
  PSA_ASSIGN_OR_RETURN(const WorkerId worker, FindWorker(request.worker()));
  Link& link = links_.at(worker);
  PSA_ASSIGN_OR_RETURN(auto report, link.commands.Add(request.command()));
  if (request.command().evict().all()) dispatcher_.ForgetPrefixes(worker);
  link.hooks.on_work();
  return report;
}

void Scheduler::StopAccepting() {
  const Update update(*this);
  stopping_ = true;
}

bool Scheduler::idle() const {
  const MutexLock lock(mutex_);
  return open_replies_ == 0;
}

void Scheduler::Shutdown() {
  const Update update(*this);
  stopping_ = shut_down_ = true;
  // Newest first, so that none is dispatched into the room of another.
  while (!requests_.empty()) {
    Fail(requests_.rbegin()->first, absl::UnavailableError(kShuttingDown),
         FinishCause::kUnavailable);
  }
  while (!links_.empty()) {
    links_.begin()->second.hooks.hang_up();
    DropWorker(links_.begin()->first, kShuttingDown, metrics_.workers_gone);
  }
}

}  // namespace psa::scheduler
