#include "bench/statistics.h"

#include <algorithm>
#include <cmath>

namespace psa::bench {

double Quantile(std::vector<double> values, double share) {
  if (values.empty()) return NAN;
  std::sort(values.begin(), values.end());
  const double rank = share * (values.size() - 1);
  const size_t below = static_cast<size_t>(rank);
  const size_t above = std::min(below + 1, values.size() - 1);
  return std::lerp(values[below], values[above], rank - below);
}

void ShareHistogram::Add(double value) {
  // NaN counts as 0, so that a fault shows in the low quantiles.
  ++bins_[value > 0 ? static_cast<int>(std::min(value, 1.0) * kSteps) : 0];
  ++count_;
  sum_ += value;
}

double ShareHistogram::Mean() const { return count_ > 0 ? sum_ / count_ : NAN; }

double ShareHistogram::Quantile(double share) const {
  const auto rank = static_cast<int64_t>(share * (count_ - 1));
  int64_t seen = 0;
  for (int bin = 0; bin <= kSteps && count_ > 0; ++bin) {
    seen += bins_[bin];
    if (seen > rank) return static_cast<double>(bin) / kSteps;
  }
  return NAN;
}

Distribution::Distribution(std::span<const float> logits)
    : logs_(logits.size()), probabilities_(logits.size()) {
  const float top = logits[Likeliest(logits)];
  double total = 0;
  for (size_t i = 0; i < logits.size(); ++i) {
    probabilities_[i] = std::exp(logits[i] - top);
    total += probabilities_[i];
  }
  const double log_total = top + std::log(total);
  for (size_t i = 0; i < logits.size(); ++i) {
    logs_[i] = logits[i] - log_total;
    probabilities_[i] /= total;
  }
}

double Distribution::DivergenceTo(const Distribution& other) const {
  double sum = 0;
  for (size_t i = 0; i < logs_.size(); ++i) {
    if (probabilities_[i] != 0) {
      sum += probabilities_[i] * (logs_[i] - other.logs_[i]);
    }
  }
  // Rounding can leave it just below zero.
  return sum < 0 ? 0 : sum;
}

int32_t Likeliest(std::span<const float> logits) {
  return std::max_element(logits.begin(), logits.end()) - logits.begin();
}

}  // namespace psa::bench
