#ifndef PSA_BENCH_EVAL_TALLY_H_
#define PSA_BENCH_EVAL_TALLY_H_

#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "bench/eval/accuracy.h"
#include "bench/statistics.h"
#include "worker/step.h"

namespace psa::bench {

// Adds up what one setting did on one dataset.
class Tally {
 public:
  // One compared step. `log_probability` is that of the token which follows.
  void AddStep(double kl, bool top1_agrees, double log_probability,
               std::span<const worker::LayerReads> reads);
  // `reads` are those of its decode steps, unless they are not to count.
  void AddAnswer(Answer answer, std::span<const worker::LayerReads> reads = {});
  void AddPrefill(int tokens, double seconds) {
    prefilled_tokens_ += tokens;
    prefill_seconds_ += seconds;
  }
  void AddTimedStep(double seconds) { step_seconds_.push_back(seconds); }

  int steps() const { return steps_; }
  Accuracy Result(const Setting& setting) const;

 private:
  struct Reads {
    void Add(const worker::LayerReads& reads);
    Coverage Result() const;

    int count = 0;
    double bytes_read = 0;
    double dense_bytes = 0;
    double blocks_read = 0;
    double blocks = 0;
    double estimated_mass = 0;
    ShareHistogram true_mass;
  };

  void AddReads(std::span<const worker::LayerReads> reads);

  int steps_ = 0;
  int agreements_ = 0;
  double kl_ = 0;
  double log_probability_ = 0;
  Reads all_layers_;
  std::map<int, Reads> layers_;
  std::vector<Answer> answers_;
  double prefilled_tokens_ = 0;
  double prefill_seconds_ = 0;
  std::vector<double> step_seconds_;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_TALLY_H_
