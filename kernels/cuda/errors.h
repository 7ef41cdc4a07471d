#ifndef PSA_KERNELS_CUDA_ERRORS_H_
#define PSA_KERNELS_CUDA_ERRORS_H_

#include <cuda_runtime_api.h>

#include "absl/status/status.h"
#include "absl/strings/string_view.h"

namespace psa::kernels::cuda {

// `doing` completes "CUDA failed while ...".
absl::Status ToStatus(cudaError_t error, absl::string_view doing);

// Logs an error in a destructor, where there is nobody to return it to.
void ReportIfFailed(cudaError_t error, absl::string_view doing);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_ERRORS_H_
