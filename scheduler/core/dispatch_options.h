#ifndef PSA_SCHEDULER_CORE_DISPATCH_OPTIONS_H_
#define PSA_SCHEDULER_CORE_DISPATCH_OPTIONS_H_

namespace psa::scheduler {

// How much a step prefills. Each decoding stream waits for that between two of
// its tokens, and so does a request that arrives meanwhile.
struct PrefillPace {
  // The predicted seconds, in a step that also decodes. Other steps take
  // longer; see Batcher.
  double seconds = 0.1;
  // If above 0, such a step takes this many prompt tokens instead.
  int chunk = 0;
};

struct DispatchOptions {
  // The most requests that wait for a worker.
  int max_queue = 256;
  PrefillPace prefill;
  // A worker that owes a result for longer has hung.
  double step_timeout_seconds = 120;
  // How long a request waits while no worker could run it.
  double worker_wait_seconds = 60;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_DISPATCH_OPTIONS_H_
