#ifndef PSA_KERNELS_CPU_CPU_BACKEND_H_
#define PSA_KERNELS_CPU_CPU_BACKEND_H_

#include <memory>

#include "kernels/backend.h"

namespace psa::kernels {

// Vector kernels on `threads` threads, for the best instruction set that the
// processor has. Its dot product instruction, if it has one and may use it, is
// first checked against the plain kernels.
std::unique_ptr<Backend> NewCpuBackend(int threads,
                                       bool allow_dot_product = true);

}  // namespace psa::kernels

#endif  // PSA_KERNELS_CPU_CPU_BACKEND_H_
