#ifndef PSA_WORKER_SPECULATION_ACCEPTANCE_RATE_H_
#define PSA_WORKER_SPECULATION_ACCEPTANCE_RATE_H_

namespace psa::worker {

// The probability that a kind of draft token is right. It starts from a prior,
// and follows the recent outcomes.
class AcceptanceRate {
 public:
  explicit AcceptanceRate(double prior) : prior_(prior) {}

  void Observe(bool accepted) {
    accepted_ = kDecay * accepted_ + (accepted ? 1 : 0);
    total_ = kDecay * total_ + 1;
  }
  double value() const {
    return (accepted_ + kPriorWeight * prior_) / (total_ + kPriorWeight);
  }

 private:
  static constexpr double kDecay = 0.98;
  // The prior counts as this many outcomes.
  static constexpr double kPriorWeight = 6;

  double prior_;
  double accepted_ = 0;
  double total_ = 0;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SPECULATION_ACCEPTANCE_RATE_H_
