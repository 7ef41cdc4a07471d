#ifndef PSA_MODEL_QUANTIZE_ENCODE_H_
#define PSA_MODEL_QUANTIZE_ENCODE_H_

#include <cstddef>
#include <span>

#include "base/tensor.h"

namespace psa::model {

// Larger weights would need a scale that a 16-bit float cannot hold.
inline constexpr float kLargestWeight = 65504;

// Writes `weights` as runs of `type`, which is Q8_0, Q5_0, Q4_K or Q6_K. They
// must be a whole number of runs, and none may exceed kLargestWeight. Every
// processor gives the same bytes, so that disk caches can move between them.
void EncodeWeights(TensorType type, std::span<const float> weights,
                   std::byte* to);

}  // namespace psa::model

#endif  // PSA_MODEL_QUANTIZE_ENCODE_H_
