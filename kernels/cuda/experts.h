#ifndef PSA_KERNELS_CUDA_EXPERTS_H_
#define PSA_KERNELS_CUDA_EXPERTS_H_

#include <memory>

#include "kernels/cuda/multiplier.h"

namespace psa::kernels::cuda {

// When all rows are decode rows, the GPU chooses the experts, and the
// host never waits to learn which. Other steps use the grouped experts.
absl::StatusOr<std::unique_ptr<Experts>> NewExperts(Backend& backend,
                                                    Stream& stream,
                                                    Multiplier& multiplier,
                                                    const ExpertLayer& layer);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_EXPERTS_H_
