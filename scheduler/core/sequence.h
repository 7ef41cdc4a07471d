#ifndef PSA_SCHEDULER_CORE_SEQUENCE_H_
#define PSA_SCHEDULER_CORE_SEQUENCE_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "psa/v1/worker.pb.h"
#include "scheduler/core/crash_record.h"
#include "scheduler/core/router.h"

namespace psa::scheduler {

// Both count from 1. A worker gets a new id each time that it joins.
using RequestId = uint64_t;
using WorkerId = uint64_t;

// A request from its acceptance to its end: all that a worker needs to run it
// from any token on, and how far it has come. The Dispatcher owns it, and lends
// it to one worker's Batcher at a time.
struct Sequence {
  // What is lost when a worker lets go of the request's KV cache.
  struct Progress {
    // The request's id in plans, or 0 before it is started. Each start gets a
    // new one, so that late outputs of an earlier start are ignored.
    uint64_t id_on_worker = 0;
    // The request's length when it was started. Later tokens are decoded.
    int prefill_end = 0;
    // The tokens that the worker found cached. Unset until it has answered.
    std::optional<int> cached_tokens;
    // The tokens whose KV the worker holds once the plans in flight have run,
    // if they accept every draft.
    int computed_tokens = 0;
    // Whether the worker is still reading the request's grammar.
    bool awaits_grammar = false;
  };

  // Whether the prompt is all in plans, so that the next step decodes.
  bool prefilled() const {
    return progress.id_on_worker != 0 &&
           progress.computed_tokens >= progress.prefill_end;
  }
  // Whether no plan computes anything for it yet.
  bool waiting() const {
    return progress.computed_tokens == progress.cached_tokens.value_or(0);
  }
  int length() const { return static_cast<int>(tokens.size()); }
  bool MustRunAlone() const { return crashes.MustRunAlone(length()); }

  RequestId id = 0;
  // The prompt, then the reply so far.
  std::vector<int32_t> tokens;
  // The request is finished at this length.
  int max_length = 0;
  // What starts it on a worker, without the id, the tokens and the serialized
  // grammar.
  v1::SequenceStart settings;
  // The compiled form of `settings.grammar`, which requests share.
  std::shared_ptr<const std::string> serialized_grammar;
  Prefixes prefixes;

  // The Dispatcher sets these. `worker` is 0 while it is in the queue.
  WorkerId worker = 0;
  CrashRecord crashes;
  std::optional<double> no_worker_since;
  // Since when it has passed over a worker with room, to get its cached prefix.
  std::optional<double> affinity_wait_start;

  // The Batcher sets these.
  int reserved_tokens = 0;
  int recomputes = 0;
  bool preempted = false;
  Progress progress;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_SEQUENCE_H_
