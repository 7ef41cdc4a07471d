#ifndef PSA_KERNELS_CPU_DECODE_SCORE_SUMMARIES_H_
#define PSA_KERNELS_CPU_DECODE_SCORE_SUMMARIES_H_

#include <cstdint>
#include <vector>

#include "kernels/attention.h"
#include "kernels/cpu/line_vector.h"
#include "kernels/quick_math.h"

namespace psa::kernels::cpu {

// A range of blocks must begin at a multiple of this.
inline constexpr int kScoreTileBlocks = 16;

// What one KV head's summaries say about its queries.
struct SummaryScores {
  // The bits of a bfloat16 are nearly 128 times its logarithm to base 2, plus a
  // constant. Taken as exact, that makes an exponential that is within 3%, far
  // less than the sketch's own error, out of one multiplication. It also leaves
  // the score itself in a weight's bits.
  static constexpr float kBitsPerNat = 128 * kLog2E;
  static constexpr float kBitsOfOne = 127 * 128;
  // Such weights are between 0 and 6% too large.
  static constexpr float kMeanExcess = 0.035f;

  // Makes room for the blocks that `head` ranks.
  void Reset(const AttentionShape& shape, const DecodeHead& head);

  float Unit(int64_t block, int64_t query) const {
    return units[query * ranked + block];
  }
  const uint32_t* RowWeights(int64_t block, int64_t query) const {
    return row_weights.data() + (block * group + query) * (kBlockTokens / 2);
  }

  int group = 0;
  int ranked = 0;
  // The score that a weight of 1 stands for, less its unit.
  float unit_offset = 0;
  // [query head][block].
  std::vector<float> blocks;
  // The same for the squares of the rows' masses, if the rule bounds the error.
  std::vector<float> squares;

  // Only for a sketch. A row's estimated mass is exp(unit) * weight.
  //
  // [query head][block].
  std::vector<float> units;
  // [block][query head][kBlockTokens / 2]. A word is two bfloat16 weights: in
  // its low half a lane of an even vector of rows, in its high half the same
  // lane of the next vector.
  LineVector<uint32_t> row_weights;
};

// Scores the head's blocks [begin, end). Threads may fill different ranges.
// `dot_product` allows the instructions of dot_product-inl.h.
void ScoreSummaries(const AttentionShape& shape, const DecodeHead& head,
                    int begin, int end, bool dot_product,
                    SummaryScores& scores);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_DECODE_SCORE_SUMMARIES_H_
