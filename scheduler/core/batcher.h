#ifndef PSA_SCHEDULER_CORE_BATCHER_H_
#define PSA_SCHEDULER_CORE_BATCHER_H_

#include <cstdint>
#include <deque>
#include <list>
#include <optional>
#include <vector>

#include "absl/status/statusor.h"
#include "psa/v1/worker.pb.h"
#include "scheduler/core/admission.h"

namespace psa::scheduler {

// Never 0.
using RequestId = uint64_t;

// What a worker needs to run a request, from its start or from any later token.
struct Job {
  // The token log: the prompt, then the reply so far.
  std::vector<int32_t> tokens;
  // The job is done when the log is this long.
  int max_length = 0;
  // All but the sequence's id and its tokens.
  v1::SequenceStart settings;
};

// Decides what one worker runs in each step: continuous batching, first come
// first served. A step decodes every sequence that is past its prompt, then
// prefills the oldest prompts with the tokens left.
//
// There is room for a request when the worker can hold its prompt and the start
// of its reply; see Admission. If replies then outgrow that room, the newest
// request pauses, and later resumes from its token log. So does a request whose
// stored blocks were damaged.
//
// Where the worker caches prefixes, a request's first step only asks how much
// of it is cached, and waits while an older request prefills their common
// prefix. Not thread-safe.
class Batcher {
 public:
  // Room for this much of a reply is reserved at admission.
  static constexpr int kReplyReserve = 512;
  // A request that meets damaged blocks more often than this fails.
  static constexpr int kMostRepairs = 3;

  // `prefill_chunk` is the most prompt tokens in a step that also decodes.
  // Fails on limits under which no request could run.
  static absl::StatusOr<Batcher> Create(const v1::WorkerHello& worker,
                                        int prefill_chunk);

  // The longest token log that the worker and its pool can hold.
  int max_context() const { return admission_.max_context(); }

  // Whether `job` can run now. It must have fewer tokens than max_context().
  bool HasRoom(const Job& job) const;

  // Takes a job for which there is room, and which is not done.
  void Add(RequestId request, Job job);

  // Gives up a request that it has, finished or not, with its token log. The
  // next plan releases its memory.
  Job Remove(RequestId request);

  int size() const {
    return static_cast<int>(running_.size() + paused_.size());
  }
  // Whether the worker owes a result.
  bool busy() const { return !in_flight_.empty(); }

  enum class Phase { kWaiting, kPrefill, kDecode, kPaused };
  struct Member {
    RequestId request;
    Phase phase;
    // Whether it is in a plan that has no result yet.
    bool in_flight;
  };
  std::vector<Member> Members() const;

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
    // How much of the token log the worker has now read.
    int done_tokens;
    // How much of it came from the prefix cache, when the request last started.
    int cached_tokens;
    // Whether the job is not done, and too long to go on on this worker.
    bool outgrew_worker;
  };
  // Takes the result of the oldest plan in flight, and returns what concerns
  // requests that still run. Fails if the result does not answer that plan.
  absl::StatusOr<std::vector<Outcome>> Complete(const v1::StepResult& result);

 private:
  struct Entry {
    RequestId request;
    Job job;
    // The job's length, or the worker's context if that is less.
    int limit;
    int repairs = 0;
    // The worker's name for it; 0 until started. A resumed request gets a new
    // one, so that late outputs of its earlier run are passed over.
    uint64_t sequence = 0;
    // Tokens that plans have fed, whether or not they have run.
    int fed = 0;
    // Tokens that the worker is known to hold, and those that it found cached.
    int done = 0;
    int cached = 0;
    // Tokens that the worker has room for.
    int reserved = 0;
    // Until it starts: the oldest request that shares the most of its prompt,
    // or 0, and how many runs of kPrefixTokens that is.
    RequestId leader = 0;
    int shared_runs = 0;
    // Whether the first chunk to prefill has been planned, and the last.
    bool began_prefill = false;
    bool prefilled = false;
    // Whether that chunk has run.
    bool decoding = false;

    int length() const { return static_cast<int>(job.tokens.size()); }
    bool WantsDecode() const { return prefilled && fed + 1 < limit; }
  };

  struct InFlight {
    struct Input {
      uint64_t sequence;
      bool sample;
      int fed;
    };
    uint64_t step;
    bool prefills = false;
    // The sequences whose PrefixHit is awaited.
    std::vector<uint64_t> lookups;
    std::vector<Input> inputs;
  };

  Batcher(const v1::WorkerHello& worker, int prefill_chunk,
          Admission admission);

  int FirstReservation(const Job& job) const;
  void AddTo(Admission::Load& load, const Job& job, int reserved) const;
  Admission::Load RunningLoad() const;
  bool RunsWellWith(const Job& job) const;
  // Whether a long prefill should wait for the decodes to end. Beside them it
  // goes in small chunks, each of which would read its KV from the disk again.
  bool WouldThrash(const Entry& prompt) const;
  void ResumePaused();
  void Release(Entry& entry);
  void GrowReservations();
  void AddDecodes(Plan& plan, InFlight& flight);
  void AddPrefills(Plan& plan, InFlight& flight);
  void ChooseLeader(Entry& entry) const;
  // Whether its leader has yet to prefill blocks that `entry` could share.
  bool AwaitsLeader(Entry& entry) const;
  void Start(Entry& entry, Plan& plan);
  bool Answers(const v1::StepResult& result, const InFlight& flight) const;

  v1::WorkerHello worker_;
  int prefill_chunk_;
  Admission admission_;
  // In order of arrival; every running request came before every paused one.
  std::list<Entry> running_;
  std::list<Entry> paused_;
  std::vector<uint64_t> releases_;
  std::deque<InFlight> in_flight_;
  uint64_t last_step_ = 0;
  uint64_t last_sequence_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_BATCHER_H_
