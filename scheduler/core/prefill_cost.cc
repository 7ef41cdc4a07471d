#include "scheduler/core/prefill_cost.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "base/prefix_hash.h"

namespace psa::scheduler {

int PrefillCost::RangeOf(int position) {
  static_assert(EndOf(kRanges - 1) > std::numeric_limits<int>::max());
  int range = 0;
  while (position >= EndOf(range)) ++range;
  return range;
}

// Both guesses err on the slow side: a deeper range is never cheaper, and a
// token's cost grows at most in proportion to its depth.
double PrefillCost::Rate(int range) const {
  for (int deeper = range; deeper < kRanges; ++deeper) {
    if (rates_[deeper] > 0) return rates_[deeper];
  }
  for (int lower = range; lower >= 0; --lower) {
    if (rates_[lower] > 0) return rates_[lower] * EndOf(range) / EndOf(lower);
  }
  return 1e-12;
}

double PrefillCost::Seconds(Chunk chunk) const {
  double seconds = 0;
  for (int range = RangeOf(chunk.begin); chunk.begin < chunk.end; ++range) {
    const int end = std::min<int64_t>(chunk.end, EndOf(range));
    seconds += (end - chunk.begin) * Rate(range);
    chunk.begin = end;
  }
  return seconds;
}

int PrefillCost::EndWithin(int begin, int limit, double seconds) const {
  int fits = begin;
  while (fits < limit) {
    const int middle = limit - (limit - fits) / 2;
    if (Seconds({begin, middle}) <= seconds) {
      fits = middle;
    } else {
      limit = middle - 1;
    }
  }
  return fits;
}

void PrefillCost::Observe(std::span<const Chunk> chunks, int decodes,
                          double seconds) {
  if (!std::isfinite(seconds) || seconds <= 0) return;
  if (chunks.empty() && decodes > 0) decode_seconds_ = seconds;
  int tokens = 0;
  double predicted = 0;
  for (const Chunk chunk : chunks) {
    tokens += chunk.end - chunk.begin;
    predicted += Seconds(chunk);
  }
  // A few tokens take as long as reading the weights, which says little.
  if (tokens < kPrefixTokens) return;
  if (decodes > 0) seconds -= std::min(decode_seconds_, seconds / 2);

  std::array<double, kRanges> rates = rates_;
  for (const Chunk chunk : chunks) {
    // A chunk's mean rate is that of its middle.
    const int count = chunk.end - chunk.begin;
    double& rate = rates[RangeOf(chunk.begin + count / 2)];
    const double observed = seconds * Seconds(chunk) / predicted / count;
    // Half of the old stays, and one stall at most doubles it.
    rate = rate > 0 ? (rate + std::min(observed, 3 * rate)) / 2 : observed;
  }
  rates_ = rates;
  known_ = true;
}

}  // namespace psa::scheduler
