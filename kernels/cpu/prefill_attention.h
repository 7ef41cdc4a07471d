// Exact attention for many queries, tiled and fused, on one thread.

#ifndef PSA_KERNELS_CPU_PREFILL_ATTENTION_H_
#define PSA_KERNELS_CPU_PREFILL_ATTENTION_H_

#include "kernels/attention.h"

namespace psa::kernels::cpu {

// A head's queries, by token and then by query head, are cut into tiles of this
// many.
int PrefillTileQueries();

// The floats of scratch memory that PrefillTiles needs.
int PrefillScratchFloats(int head_size);

// Computes the tiles [begin, end) of `head`. `scratch` is aligned to 64 bytes.
void PrefillTiles(const AttentionShape& shape, const PrefillHead& head,
                  int begin, int end, float* scratch);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_PREFILL_ATTENTION_H_
