#ifndef PSA_SCHEDULER_CORE_DISPATCH_OPTIONS_H_
#define PSA_SCHEDULER_CORE_DISPATCH_OPTIONS_H_

namespace psa::scheduler {

struct DispatchOptions {
  // The most requests that wait for a worker.
  int max_queue = 256;
  // The most prompt tokens in a step that also decodes. Each decoding stream
  // waits for them between two of its tokens.
  int prefill_chunk = 32;
  // A worker that owes a result for longer has hung.
  double step_timeout_seconds = 120;
  // How long a request waits while no worker could run it.
  double worker_wait_seconds = 60;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_DISPATCH_OPTIONS_H_
