// Which rows of a RowOffer are skipped.
//
// A row's "load" on a query head is its estimated mass over that head's
// allowance. A row is skipped if all its loads are below one cut. If the
// offer goes by squares, all of this holds of the loads' squares.

#ifndef PSA_KERNELS_ROW_CUT_H_
#define PSA_KERNELS_ROW_CUT_H_

#include <cmath>

namespace psa::kernels {

// Returns about the highest cut at which the skipped rows fit every allowance.
// `weigh(cut)` is the largest sum of their loads on any query head.
template <typename Weigh>
float FindRowCut(int rows, const Weigh& weigh) {
  // Each is a pass over the rows. Five find the cut to within a third.
  constexpr int kHalvings = 5;
  // The lower bound always fits, and the upper is the load that never does.
  float fits = 1.0f / rows;
  float too_high = 1;
  for (int i = 0; i < kHalvings; ++i) {
    const float middle = std::sqrt(fits * too_high);
    (weigh(middle) <= 1 ? fits : too_high) = middle;
  }
  return fits;
}

}  // namespace psa::kernels

#endif  // PSA_KERNELS_ROW_CUT_H_
