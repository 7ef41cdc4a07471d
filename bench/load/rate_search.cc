#include "bench/load/rate_search.h"

#include <algorithm>
#include <cmath>

namespace psa::bench {

void RateSearch::Record(double rate, bool kept) {
  if (kept) {
    kept_.push_back(rate);
  } else {
    lowest_failed_ = std::min(rate, lowest_failed_.value_or(rate));
  }
}

std::optional<double> RateSearch::highest_kept() const {
  std::optional<double> highest;
  for (const double rate : kept_) {
    if (rate < lowest_failed_.value_or(INFINITY) && rate > highest) {
      highest = rate;
    }
  }
  return highest;
}

std::optional<double> RateSearch::Next() const {
  const std::optional<double> low = highest_kept(), high = lowest_failed_;
  if (low && high) {
    if (*high <= 1.1 * *low) return std::nullopt;
    return std::sqrt(*low * *high);
  }
  const double next = low ? *low * 2 : high ? *high / 2 : first_rate_;
  if (next < first_rate_ / 8 || next > first_rate_ * 64) return std::nullopt;
  return next;
}

}  // namespace psa::bench
