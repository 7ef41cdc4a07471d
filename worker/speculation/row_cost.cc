#include "worker/speculation/row_cost.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace psa::worker {

void RowCost::Observe(int sequences, int rows, double seconds) {
  constexpr double kLearningRate = 0.4;
  // A step that was held up by something else must not count for much.
  constexpr double kLargestError = 0.4;
  // At a share near 1 nothing would be drafted, and so nothing learnt again.
  constexpr double kLeastShare = 0.01, kMostShare = 0.8;

  const Step last = std::exchange(last_, {sequences, rows, seconds});
  if (last.sequences != sequences || last.seconds <= 0 || seconds <= 0) return;
  // This is a gradient step on the logarithms of the two steps' ratio and of
  // the share.
  const double error =
      std::log(seconds / last.seconds * Of(last.rows) / Of(rows));
  const double slope = 1 / Of(last.rows) - 1 / Of(rows);
  share_ *= std::exp(kLearningRate * slope *
                     std::clamp(error, -kLargestError, kLargestError));
  share_ = std::clamp(share_, kLeastShare, kMostShare);
}

}  // namespace psa::worker
