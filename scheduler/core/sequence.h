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
  enum class Phase { kWaiting, kPrefill, kDecode, kPreempted };

  // What is lost when a worker lets go of its KV cache.
  struct Progress {
    Phase phase = Phase::kWaiting;
    // Its id in plans; 0 before the first. Each start gets a new one, so that
    // late outputs of an earlier start are ignored.
    uint64_t id_on_worker = 0;
    // Tokens that are in plans, whether or not those have run.
    int scheduled_tokens = 0;
    // Tokens whose KV the worker holds, and those that it found cached.
    int computed_tokens = 0;
    int cached_tokens = 0;
    // Whether it is started, but its PrefixHit has not come.
    bool awaits_hit = false;
    // Whether the worker is still reading its grammar.
    bool awaits_grammar = false;
    bool prefill_scheduled = false;
    // The oldest request that shares the most blocks of its prompt, or 0, and
    // how many.
    RequestId leader = 0;
    int shared_blocks = 0;
  };

  int length() const { return static_cast<int>(tokens.size()); }
  bool MustRunAlone() const { return crashes.MustRunAlone(length()); }

  RequestId id = 0;
  // The prompt, then the reply so far.
  std::vector<int32_t> tokens;
  // It is finished at this length.
  int max_length = 0;
  // All but the id, the tokens and the serialized grammar.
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
  Progress progress;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_SEQUENCE_H_
