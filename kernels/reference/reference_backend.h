#ifndef PSA_KERNELS_REFERENCE_REFERENCE_BACKEND_H_
#define PSA_KERNELS_REFERENCE_REFERENCE_BACKEND_H_

#include <memory>

#include "kernels/backend.h"

namespace psa::kernels {

// Plain loops on one thread, with sums in double precision and no rounding of
// activations. It defines what the other back ends must compute.
std::unique_ptr<Backend> NewReferenceBackend();

}  // namespace psa::kernels

#endif  // PSA_KERNELS_REFERENCE_REFERENCE_BACKEND_H_
