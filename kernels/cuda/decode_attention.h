#ifndef PSA_KERNELS_CUDA_DECODE_ATTENTION_H_
#define PSA_KERNELS_CUDA_DECODE_ATTENTION_H_

#include <memory>

#include "kernels/attention.h"
#include "kernels/cuda/stream.h"

namespace psa::kernels::cuda {

// The host's side of decode.h. `stream` must outlive it. Once the stream has
// failed, every head is reported done.
std::unique_ptr<DecodeAttention> NewDecodeAttention(Stream& stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DECODE_ATTENTION_H_
