// The members of Scheduler that only describe it.

#include "scheduler/core/scheduler.h"

namespace psa::scheduler {
namespace {

const char* StateOf(const Dispatcher::Worker& worker) {
  if (worker.leaving) return "leaving";
  return worker.draining ? "draining" : "serving";
}

const char* StateOf(Batcher::Phase phase) {
  if (phase == Batcher::Phase::kWaiting) return "waiting";
  if (phase == Batcher::Phase::kPaused) return "paused";
  return phase == Batcher::Phase::kDecode ? "decode" : "prefill";
}

}  // namespace

Scheduler::Capacity Scheduler::capacity() const {
  const std::lock_guard lock(mutex_);
  Capacity capacity = {.max_context = dispatcher_.max_context()};
  for (const auto& [id, worker] : dispatcher_.workers()) {
    if (capacity.device.empty()) capacity.device = worker.device;
    capacity.pool_tokens += worker.pool_tokens;
  }
  return capacity;
}

v1::GetStatusResponse Scheduler::Describe() const {
  v1::GetStatusResponse status;
  *status.mutable_totals() = metrics_.Totals();
  const std::lock_guard lock(mutex_);
  const auto now = OngoingRequest::Clock::now();
  const auto age = [&](OngoingRequest::Clock::time_point since) {
    return std::chrono::duration<double>(now - since).count();
  };
  status.set_uptime_seconds(age(started_at_));
  status.set_state(healthy()                ? "serving"
                   : draining_ || stopping_ ? "draining"
                                            : "unavailable");
  int64_t waiting = dispatcher_.waiting();
  for (const auto& [id, worker] : dispatcher_.workers()) {
    for (const Batcher::Member& member : worker.batcher.Members()) {
      waiting += member.phase == Batcher::Phase::kWaiting ||
                 member.phase == Batcher::Phase::kPaused;
    }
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
  std::map<RequestId, v1::RequestStatus*> rows;
  const std::lock_guard lock(mutex_);
  for (const auto& [id, request] : requests_) {
    v1::RequestStatus* row = rows[id] = list.add_requests();
    *row = request->Describe();
    row->set_state("waiting");
  }
  for (const auto& [id, worker] : dispatcher_.workers()) {
    for (const Batcher::Member& member : worker.batcher.Members()) {
      rows.at(member.request)->set_state(StateOf(member.phase));
      rows.at(member.request)->set_worker(worker.name);
    }
  }
  return list;
}

}  // namespace psa::scheduler
