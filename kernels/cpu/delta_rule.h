// The three stages of Backend::GatedDeltaRule, on one thread. Each must be
// done for a whole sequence before the next begins.

#ifndef PSA_KERNELS_CPU_DELTA_RULE_H_
#define PSA_KERNELS_CPU_DELTA_RULE_H_

#include "kernels/delta_net.h"
#include "kernels/kv/kv_block.h"

namespace psa::kernels::cpu {

// Convolves the channels of one of the convolution's pages, into the scratch
// rows.
void ConvolvePage(const DeltaNetLayer& layer, const DeltaNetSequence& sequence,
                  int page);

// Normalises a token's queries and keys, and turns its alphas into decays and
// its betas into shares.
void PrepareToken(const DeltaNetLayer& layer, const DeltaNetSequence& sequence,
                  int token);

// Takes one value head's state through the tokens, and writes its outputs.
void ScanHead(const DeltaNetLayer& layer, const DeltaNetSequence& sequence,
              int head);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_DELTA_RULE_H_
