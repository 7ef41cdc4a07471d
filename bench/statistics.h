#ifndef PSA_BENCH_STATISTICS_H_
#define PSA_BENCH_STATISTICS_H_

#include <cstdint>
#include <span>
#include <vector>

namespace psa::bench {

// The value with `share` of the others below it, interpolated between
// neighbours. NaN if there are none.
double Quantile(std::vector<double> values, double share);

inline double Median(const std::vector<double>& values) {
  return Quantile(values, 0.5);
}

// Any number of values in [0, 1], in fixed memory.
class ShareHistogram {
 public:
  void Add(double value);

  // Both are NaN if nothing was added. A quantile is rounded down to 0.0001.
  double Mean() const;
  double Quantile(double share) const;

 private:
  static constexpr int kSteps = 10000;

  std::vector<uint32_t> bins_ = std::vector<uint32_t>(kSteps + 1);
  int64_t count_ = 0;
  double sum_ = 0;
};

// The distribution of a next token.
class Distribution {
 public:
  explicit Distribution(std::span<const float> logits);

  double LogProbability(int32_t token) const { return logs_[token]; }

  // KL(this || other) in nats, over the same vocabulary.
  double DivergenceTo(const Distribution& other) const;

 private:
  std::vector<double> logs_;
  std::vector<float> probabilities_;
};

int32_t Likeliest(std::span<const float> logits);

}  // namespace psa::bench

#endif  // PSA_BENCH_STATISTICS_H_
