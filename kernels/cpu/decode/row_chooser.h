#ifndef PSA_KERNELS_CPU_DECODE_ROW_CHOOSER_H_
#define PSA_KERNELS_CPU_DECODE_ROW_CHOOSER_H_

#include <span>
#include <vector>

#include "kernels/cpu/decode/score_summaries.h"
#include "kernels/cpu/line_vector.h"

namespace psa::kernels::cpu {

// Answers a RowOffer by the rule of row_cut.h, and reuses its memory.
struct RowChooser {
  // Writes the rows to read in each of the offer's blocks to `rows`, and sets
  // `skipped`.
  void Choose(const SummaryScores& scores, const RowOffer& offer,
              std::span<RowMask> rows);

  SkippedRows skipped;

  // [query head][row of the offer], and then each row's largest.
  LineVector<float> loads;
  // For each of the offer's blocks, the factor that turns one query head's row
  // weights into shares of its allowance.
  LineVector<float> factors;
};

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_DECODE_ROW_CHOOSER_H_
