#ifndef PSA_KERNELS_CPU_SCORE_SUMMARIES_H_
#define PSA_KERNELS_CPU_SCORE_SUMMARIES_H_

#include "kernels/attention.h"

namespace psa::cpu {

// Scoring is quickest on multiples of this many blocks.
inline constexpr int kScoreTileBlocks = 16;

// Scores the summaries of the blocks [begin, end) of `head` into `scores`,
// which is [query head][block]. A sketch is scored in integers, with an error
// of about a tenth of the sketch's own.
void ScoreSummaries(const AttentionShape& shape, const DecodeHead& head,
                    int begin, int end, float* scores);

}  // namespace psa::cpu

#endif  // PSA_KERNELS_CPU_SCORE_SUMMARIES_H_
