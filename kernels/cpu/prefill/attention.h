// Attention for many queries, tiled and fused, on one thread.

#ifndef PSA_KERNELS_CPU_PREFILL_ATTENTION_H_
#define PSA_KERNELS_CPU_PREFILL_ATTENTION_H_

#include "kernels/attention.h"

namespace psa::kernels::cpu {

// A head's queries are cut into so many tiles.
int CountPrefillTiles(const AttentionShape& shape, const PrefillHead& head);

// The floats of scratch memory that PrefillTiles needs.
int PrefillScratchFloats();

// Computes the tiles [begin, end) of `head`. `dot_product` allows the
// instructions of dot_product-inl.h. `scratch` is aligned to 64 bytes.
void PrefillTiles(const AttentionShape& shape, const PrefillHead& head,
                  int begin, int end, bool dot_product, float* scratch);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_PREFILL_ATTENTION_H_
