#ifndef PSA_KERNELS_CPU_DECODE_DECODE_ATTENTION_H_
#define PSA_KERNELS_CPU_DECODE_DECODE_ATTENTION_H_

#include <memory>

#include "kernels/attention.h"
#include "kernels/thread_team.h"

namespace psa::kernels::cpu {

// Spreads each round's microbatches over the threads of `team`, so that even
// one head uses them all. The outputs do not depend on the number of threads.
std::unique_ptr<DecodeAttention> NewDecodeAttention(ThreadTeam& team,
                                                    bool dot_product);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_DECODE_DECODE_ATTENTION_H_
