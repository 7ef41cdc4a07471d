#ifndef PSA_KERNELS_CPU_DECODE_MEAN_VALUES_H_
#define PSA_KERNELS_CPU_DECODE_MEAN_VALUES_H_

#include <span>

#include "kernels/attention.h"

namespace psa::kernels::cpu {

// Mixes the mean value of each of the head's sketches into its outputs.
// `shares` is [query head][block], and the outputs so far count for 1.
void AddMeanValues(const AttentionShape& shape, const DecodeHead& head,
                   std::span<const float> shares);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_DECODE_MEAN_VALUES_H_
