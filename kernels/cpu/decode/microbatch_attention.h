// The attention of one KV head's queries over a few blocks, on one thread.

#ifndef PSA_KERNELS_CPU_DECODE_MICROBATCH_ATTENTION_H_
#define PSA_KERNELS_CPU_DECODE_MICROBATCH_ATTENTION_H_

#include <span>

#include "kernels/attention.h"
#include "kernels/cpu/decode/score_summaries.h"

namespace psa::kernels::cpu {

// A view of the softmax over some tokens, before its division. Each array has
// an entry for each query head.
class Partial {
 public:
  // The floats behind a view: a whole number of cache lines.
  static int Floats(const AttentionShape& shape) {
    return (shape.group * (shape.layout.head_size + 2 + kMicrobatchBlocks) + 1 +
            15) /
           16 * 16;
  }

  Partial(const AttentionShape& shape, float* memory)
      : sums(memory),
        best(sums + shape.group * shape.layout.head_size),
        mass(best + shape.group),
        block_masses(mass + shape.group),
        tokens_read(block_masses + shape.group * kMicrobatchBlocks) {}

  // Σ weight * value, [query head][channel], where a weight is exp(score -
  // best).
  float* const sums;
  float* const best;
  // Σ weight.
  float* const mass;
  // The same for each block of a microbatch, [query head][kMicrobatchBlocks].
  // They are set only if the head or its rule weighs blocks.
  float* const block_masses;
  // How many tokens the sums cover. It is a single number.
  float* const tokens_read;
};

// Some rows of blocks that have one type, to be read kMicrobatchBlocks blocks
// at a time.
struct Microbatches {
  std::span<const BlockView> blocks;
  // The rows to read of each block. Only those in the block's view count.
  const RowMask* rows = nullptr;
  // Room for a Partial for each microbatch.
  float* partials = nullptr;
  // The indices of the head's blocks in rank order, and the rank of the first
  // of `blocks`.
  const int32_t* order = nullptr;
  int first_rank = 0;
  // Null unless the blocks' sketches have been scored.
  const SummaryScores* scores = nullptr;
};

// Attends to microbatches [begin, end), and prefetches the one after them.
void AttendMicrobatches(const AttentionShape& shape, const DecodeHead& head,
                        const Microbatches& batches, int begin, int end);

// Extends `total` by the tokens of `part`. Its `block_masses` are left alone.
void MergePartial(const AttentionShape& shape, const Partial& part,
                  const Partial& total);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_DECODE_MICROBATCH_ATTENTION_H_
