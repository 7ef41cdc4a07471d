#ifndef PSA_BENCH_LOAD_REPLAY_H_
#define PSA_BENCH_LOAD_REPLAY_H_

#include <functional>
#include <vector>

#include "absl/status/statusor.h"
#include "bench/load/latency.h"
#include "client/client.h"

namespace psa::bench {

struct TimedRequest {
  double arrival = 0;
  v1::GenerateRequest request;
};

// Sends each request at its time, in ascending order, whether or not earlier
// ones have ended. Those still open `timeout_seconds` after the last arrival
// are cancelled. That, or a refusal for lack of room, is a failed record; any
// other error stops the run and is returned. `on_progress` is called on this
// thread, with the share of requests that have ended.
absl::StatusOr<std::vector<RequestRecord>> Replay(
    client::Client& client, const std::vector<TimedRequest>& requests,
    double timeout_seconds, const std::function<void(double)>& on_progress);

}  // namespace psa::bench

#endif  // PSA_BENCH_LOAD_REPLAY_H_
