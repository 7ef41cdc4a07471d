// The attention of one KV head's queries over a few blocks, on one thread.

#ifndef PSA_KERNELS_CPU_MICROBATCH_ATTENTION_H_
#define PSA_KERNELS_CPU_MICROBATCH_ATTENTION_H_

#include <span>

#include "kernels/attention.h"

namespace psa::kernels::cpu {

// A view of the softmax over some tokens, before its division. Each array has
// an entry for each query head.
class Partial {
 public:
  // The floats behind a view: a whole number of cache lines.
  static int Floats(const AttentionShape& shape) {
    return (shape.group * (shape.layout.head_size + 3) + 1 + 15) / 16 * 16;
  }

  Partial(const AttentionShape& shape, float* memory)
      : sums(memory),
        best(sums + shape.group * shape.layout.head_size),
        mass(best + shape.group),
        lightest(mass + shape.group),
        tokens_read(lightest + shape.group) {}

  // Σ weight * value, [query head][channel], where a weight is exp(score -
  // best).
  float* const sums;
  float* const best;
  // Σ weight, over all the tokens; and, if the rule weighs it, over the
  // lightest block's.
  float* const mass;
  float* const lightest;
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
};

// Attends to microbatches [begin, end), and prefetches the one after them.
void AttendMicrobatches(const AttentionShape& shape, const DecodeHead& head,
                        const Microbatches& batches, int begin, int end);

// Extends `total` by the tokens of `part`. Its `lightest` is left alone.
void MergePartial(const AttentionShape& shape, const Partial& part,
                  const Partial& total);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_MICROBATCH_ATTENTION_H_
