#ifndef PSA_KERNELS_REFERENCE_DELTA_RULE_H_
#define PSA_KERNELS_REFERENCE_DELTA_RULE_H_

#include "kernels/delta_net.h"

namespace psa::kernels::reference {

// Backend::GatedDeltaRule, taking one token at a time.
void GatedDeltaRule(const DeltaNetLayer& layer,
                    const DeltaNetSequence& sequence);

}  // namespace psa::kernels::reference

#endif  // PSA_KERNELS_REFERENCE_DELTA_RULE_H_
