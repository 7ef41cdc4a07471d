// The members of Scheduler that only describe it.

#include "scheduler/core/scheduler.h"

namespace psa::scheduler {
namespace {

const char* StateOf(const Dispatcher::Worker& worker) {
  if (worker.leaving) return "leaving";
  return worker.draining ? "draining" : "serving";
}

const char* StateOf(const Sequence& sequence) {
  if (sequence.preempted) return "paused";
  if (sequence.waiting()) return "waiting";
  return sequence.length() > sequence.progress.prefill_end ? "decode"
                                                           : "prefill";
}

}  // namespace

Scheduler::Capacity Scheduler::capacity() const {
  const MutexLock lock(mutex_);
  Capacity capacity = {.max_context = dispatcher_.max_context()};
  for (const auto& [id, worker] : dispatcher_.workers()) {
    if (capacity.device.empty()) capacity.device = worker.device;
    capacity.pool_tokens += worker.pool_tokens;
    capacity.max_sequences += worker.max_sequences;
  }
  return capacity;
}

v1::GetStatusResponse Scheduler::Describe() const {
  v1::GetStatusResponse status;
  *status.mutable_totals() = metrics_.Totals();
  const MutexLock lock(mutex_);
  const auto now = RequestOutput::Clock::now();
  const auto age = [&](RequestOutput::Clock::time_point since) {
    return std::chrono::duration<double>(now - since).count();
  };
  status.set_uptime_seconds(age(started_at_));
  status.set_state(healthy()                ? "serving"
                   : draining_ || stopping_ ? "draining"
                                            : "unavailable");
  int64_t waiting = 0;
  for (const auto& [id, sequence] : dispatcher_.sequences())
    waiting += sequence.waiting();
  for (const auto& [id, worker] : dispatcher_.workers()) {
    const Link& link = links_.at(id);
    v1::WorkerStatus& row = *status.add_workers();
    row.set_name(worker.name);
    row.set_device(worker.device);
    row.set_state(StateOf(worker));
    row.set_joined_seconds(age(link.joined_at));
    row.set_max_context(worker.batcher.max_context());
    row.set_requests(worker.batcher.size());
    row.set_pool_bytes(worker.pool_bytes);
    row.set_pool_used_bytes(link.pool_used_bytes);
    if (link.cache) *row.mutable_cache() = *link.cache;
  }
  status.set_waiting_requests(waiting);
  status.set_running_requests(requests_.size() - waiting);
  return status;
}

v1::ListRequestsResponse Scheduler::ListRequests() const {
  v1::ListRequestsResponse list;
  const MutexLock lock(mutex_);
  for (const auto& [id, sequence] : dispatcher_.sequences()) {
    v1::RequestStatus& row = *list.add_requests() =
        requests_.at(id)->Describe();
    row.set_state(StateOf(sequence));
    if (sequence.worker != 0)
      row.set_worker(dispatcher_.workers().at(sequence.worker).name);
  }
  return list;
}

}  // namespace psa::scheduler
