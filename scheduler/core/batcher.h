#ifndef PSA_SCHEDULER_CORE_BATCHER_H_
#define PSA_SCHEDULER_CORE_BATCHER_H_

#include <cstdint>
#include <deque>
#include <list>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "grammar/lru_cache.h"
#include "psa/v1/worker.pb.h"
#include "scheduler/core/admission.h"
#include "scheduler/core/prefill_pacer.h"
#include "scheduler/core/prefix_leaders.h"
#include "scheduler/core/sequence.h"

namespace psa::scheduler {

// Decides what one worker runs in each step: continuous batching. A step
// decodes every sequence that is past its prompt, then prefills what the
// PrefillPacer allows.
//
// There is room for a request when the worker can hold its prompt and the start
// of its reply; see Admission. If replies then outgrow that room, the newest
// request is preempted: its KV is freed, and recomputed when there is room
// again. A request whose stored blocks were damaged is recomputed too.
//
// A request's first step only asks how much of it is cached, and waits while an
// older request prefills their common prefix.
//
// A decode may also accept drafts, up to a number that its plan grants. Until
// its result comes, the request counts as if all were accepted. Not
// thread-safe.
//
// Invariants:
// - The running requests' reservations fit the worker together, and no plan
//   takes a request past its reservation.
// - A preempted request has nothing on the worker.
// - There is no idle prefill while there is a request.
class Batcher {
 public:
  // Room for this much of a reply is reserved at admission.
  static constexpr int kReplyReserve = 512;
  // A request that meets damaged blocks more often than this fails.
  static constexpr int kMaxRecomputes = 3;

  // Fails on limits under which no request could run.
  static absl::StatusOr<Batcher> Create(const v1::WorkerHello& worker,
                                        PrefillPace pace);

  // The longest sequence that the worker and its pool can hold.
  int max_context() const { return admission_.max_context(); }

  // Whether `sequence` can run now. It must be shorter than max_context().
  bool HasRoom(const Sequence& sequence) const;
  // Borrows an unfinished sequence for which there is room, until Remove.
  void Add(Sequence& sequence);
  // Gives the sequence back. The next plan frees its KV cache.
  void Remove(Sequence& sequence);

  // Puts the whole blocks of a prompt that is expected into the prefix cache,
  // in short steps that have no outcome. It does nothing if the worker has a
  // request, and stops for good when one comes.
  void PrefillWhileIdle(Sequence expected);
  void StopIdlePrefill();

  // Oldest first.
  std::vector<Sequence*> sequences() const;
  int size() const { return std::ssize(running_) + std::ssize(preempted_); }
  // Whether some plan has no result yet.
  bool busy() const { return !in_flight_.empty(); }
  // Whether such a plan names `sequence`.
  bool IsInFlight(const Sequence& sequence) const;

  struct Plan {
    v1::StepPlan step;
    // The requests whose prefill this step begins, or begins again.
    std::vector<RequestId> started;
  };
  // The plan to send now, if any. One may follow a decode step that is still
  // running, so that the worker never waits. None follows a step that prefills:
  // the wait is nothing beside such a step, and a cancellation would otherwise
  // take effect a long step later.
  std::optional<Plan> NextPlan(bool even_if_empty = false);

  struct Outcome {
    RequestId request;
    // Points into the result.
    const v1::SequenceOutput* output;
    // The tokens that the worker holds after this step, and those that it found
    // cached.
    int computed_tokens;
    int cached_tokens;
    // Whether it is unfinished, and too long to go on on this worker.
    bool outgrew_worker;
  };
  // Takes the result of the oldest plan in flight, and returns what concerns
  // requests that still run, with an outcome for each token. Fails if the
  // result does not answer that plan.
  absl::StatusOr<std::vector<Outcome>> Complete(const v1::StepResult& result);

 private:
  struct InFlight {
    struct Input {
      uint64_t sequence;
      bool sample;
      // The tokens that the sequence holds afterwards, if this is a prefill.
      int end = 0;
      int granted_drafts = 0;
    };
    bool prefills() const { return !lookups.empty() || !chunks.empty(); }

    uint64_t step;
    // The sequences whose PrefixHit is awaited.
    std::vector<uint64_t> lookups;
    std::vector<Input> inputs;
    // The positions of the inputs that prefill.
    std::vector<PrefillCost::Chunk> chunks;
  };

  Batcher(const v1::WorkerHello& worker, PrefillPace pace, Admission admission);

  // Returns null if neither a running request nor the idle prefill has this id
  // in plans.
  Sequence* FindRunning(uint64_t id_on_worker) const;
  bool WantsDecode(const Sequence& sequence) const;
  int FirstReservation(const Sequence& sequence) const;
  void AddTo(Admission::Load& load, const Sequence& sequence,
             int reserved) const;
  Admission::Load RunningLoad() const;
  // What the working sets of the running requests and `joining` count twice.
  int64_t SharedBytes(const Sequence& joining) const;
  bool RunsWellWith(const Sequence& sequence) const;
  // Whether a long prefill should wait for the decodes to end. Beside them it
  // goes in small chunks, each of which would read its KV from the disk again.
  bool WouldThrash(const Sequence& prompt) const;

  void FreeKv(Sequence& sequence);
  void PreemptNewest();
  void ResumePreempted();
  void GrowReservations();
  // Reserves room for drafts as far as `load`, that of the running requests,
  // allows. Returns how many the decode being planned may accept.
  int GrantDrafts(Sequence& sequence, Admission::Load& load) const;
  void ScheduleDecodes(Plan& plan, InFlight& flight);
  void ScheduleLookups(Plan& plan, InFlight& flight);
  // The prompts that can go on, oldest first.
  std::vector<Sequence*> ReadyPrompts(bool decodes) const;
  void SchedulePrefills(Plan& plan, InFlight& flight);
  void ScheduleChunk(Sequence& sequence, int end, Plan& plan, InFlight& flight);
  void ScheduleIdlePrefill(Plan& plan, InFlight& flight);
  void Start(Sequence& sequence, Plan& plan);
  void TakeOutput(const InFlight::Input& input,
                  const v1::SequenceOutput& output,
                  std::vector<Outcome>& outcomes);
  bool Answers(const v1::StepResult& result, const InFlight& flight) const;
  void CheckInvariants() const;

  int64_t max_step_tokens_;
  int64_t max_drafts_;
  // If false, a start has no tokens to look up, and prefill begins in its plan.
  bool awaits_lookups_;
  Admission admission_;
  PrefillPacer pacer_;
  PrefixLeaders leaders_;
  // In order of arrival; every running request came before every preempted one.
  std::list<Sequence*> running_;
  std::list<Sequence*> preempted_;
  std::unique_ptr<Sequence> idle_prefill_;
  std::vector<uint64_t> releases_;
  std::deque<InFlight> in_flight_;
  // The grammars that the worker has. Its cache follows the same rule and sees
  // the same starts, so it has at least these.
  grammar::LruCache<bool> sent_grammars_;
  // Whether the last step put its prefill off for a lookup.
  bool put_off_ = false;
  uint64_t last_step_ = 0;
  uint64_t last_sequence_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_BATCHER_H_
