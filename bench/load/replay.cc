#include "bench/load/replay.h"

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>

namespace psa::bench {
namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

RequestRecord Send(client::Client& client, const TimedRequest& timed,
                   Clock::time_point start) {
  RequestRecord record{.arrival = timed.arrival};
  const absl::StatusOr<v1::Summary> summary = client.Generate(
      timed.request, [&](const v1::GenerateStreamResponse& event) {
        if (event.has_delta()) {
          record.token_times.push_back(Seconds(Clock::now() - start).count());
        }
        return true;
      });
  record.status = summary.status();
  if (summary.ok()) {
    const v1::Usage& usage = summary->usage();
    record.queue_ms = summary->timings().queue_ms();
    record.prompt_tokens = usage.prompt_tokens();
    record.cached_tokens = usage.prompt_tokens_details().cached_tokens();
    record.kv_read_fraction = usage.attention().kv_read_fraction();
  }
  return record;
}

bool IsOverload(const absl::Status& status) {
  return absl::IsResourceExhausted(status) || absl::IsCancelled(status);
}

}  // namespace

absl::StatusOr<std::vector<RequestRecord>> Replay(
    client::Client& client, const std::vector<TimedRequest>& requests,
    double timeout_seconds, const std::function<void(double)>& on_progress) {
  constexpr double kPollSeconds = 0.2;
  const double deadline = requests.back().arrival + timeout_seconds;
  std::vector<RequestRecord> records(requests.size());
  std::mutex mutex;
  std::condition_variable one_ended;
  size_t ended = 0;
  absl::Status error;

  const Clock::time_point start = Clock::now();
  const auto send = [&](size_t i) {
    records[i] = Send(client, requests[i], start);
    const std::lock_guard lock(mutex);
    if (!IsOverload(records[i].status)) error.Update(records[i].status);
    ++ended;
    one_ended.notify_one();
  };
  std::vector<std::jthread> senders;
  std::unique_lock lock(mutex);
  while (true) {
    const size_t next = senders.size();
    const bool more = error.ok() && next < requests.size();
    if (!more && ended == senders.size()) break;
    const double now = Seconds(Clock::now() - start).count();
    if (more && now >= requests[next].arrival) {
      senders.emplace_back(send, next);
      continue;
    }
    // Again and again, since a call may begin just after one.
    if (!error.ok() || now > deadline) client.CancelAll();
    on_progress(static_cast<double>(ended) / requests.size());
    one_ended.wait_for(
        lock,
        Seconds(more ? std::min(requests[next].arrival - now, kPollSeconds)
                     : kPollSeconds));
  }
  if (!error.ok()) return error;
  return records;
}

}  // namespace psa::bench
