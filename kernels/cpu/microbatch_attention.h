// The attention of one KV head's queries over a few blocks, on one thread.

#ifndef PSA_KERNELS_CPU_MICROBATCH_ATTENTION_H_
#define PSA_KERNELS_CPU_MICROBATCH_ATTENTION_H_

#include <span>

#include "kernels/attention.h"

namespace psa::cpu {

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
        tokens_kept(lightest + shape.group) {}

  // Σ weight * value, [query head][channel], where a weight is exp(score -
  // best).
  float* const sums;
  float* const best;
  // Σ weight, over all the tokens and over the lightest block's.
  float* const mass;
  float* const lightest;
  // One number; see HeadProgress.
  float* const tokens_kept;
};

// `blocks` are at most kMicrobatchBlocks. `next`, if not null, is the block
// that this thread is likely to read next, and is prefetched.
void AttendMicrobatch(const AttentionShape& shape, const DecodeHead& head,
                      std::span<const BlockView> blocks, const BlockView* next,
                      const Partial& partial);

// Extends `total` by the tokens of `part`. Its `lightest` is left alone.
void MergePartial(const AttentionShape& shape, const Partial& part,
                  const Partial& total);

}  // namespace psa::cpu

#endif  // PSA_KERNELS_CPU_MICROBATCH_ATTENTION_H_
