#ifndef PSA_SCHEDULER_CORE_ADMISSION_H_
#define PSA_SCHEDULER_CORE_ADMISSION_H_

#include <cstdint>
#include <map>
#include <string>

#include "absl/status/statusor.h"
#include "psa/v1/worker.pb.h"

namespace psa::scheduler {

// Judges which requests one worker's memory can run together. Not thread-safe.
class Admission {
 public:
  // What some requests ask of the worker, in all.
  struct Load {
    int sequences = 0;
    // The most tokens that they may come to hold.
    int64_t tokens = 0;
    // The sum of their WorkingSet, less any Overlap.
    int64_t working_bytes = 0;
  };

  // Fails on limits under which no request could run.
  static absl::StatusOr<Admission> Create(const v1::WorkerHello& worker);

  // The longest sequence that fits when it is alone.
  int max_context() const { return max_context_; }

  // Whether `load` can run at all: in the pool, or with one iteration's blocks
  // in the pool and the rest in the tier behind.
  bool Fits(const Load& load) const;

  // Whether `load` also runs well: the blocks that it reads at every step stay
  // in the pool. A request that is alone is let in regardless, so none starves.
  bool RunsWell(const Load& load) const;

  // The bytes that a sequence of `tokens` keeps reading. It is all of them
  // until steps with these options have been observed.
  int64_t WorkingSet(const v1::AttentionOptions& options, int tokens) const;

  // What the working sets of two sequences have in common, if they share a
  // prefix of `tokens`.
  int64_t Overlap(const v1::AttentionOptions& a, const v1::AttentionOptions& b,
                  int tokens) const;

  // WorkingSet while it is prefilled, which reads everything.
  int64_t WholeSet(int tokens) const;

  // Learns from a decode step of a sequence of `tokens`.
  void Observe(const v1::AttentionOptions& options, int tokens,
               const v1::StepAttention& step);

 private:
  // Decaying sums, so that long sequences weigh more than short ones.
  struct Reads {
    double bytes = 0;
    double tokens = 0;
    uint64_t last_use = 0;
  };

  explicit Admission(const v1::WorkerHello& worker) : worker_(worker) {}

  bool FitsPool(const Load& load) const;
  double WorkingBytesPerToken(const v1::AttentionOptions& options) const;

  v1::WorkerHello worker_;
  int max_context_ = 0;
  // The reads observed, by serialized AttentionOptions. The least recently used
  // makes way.
  std::map<std::string, Reads> reads_;
  uint64_t observations_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_ADMISSION_H_
