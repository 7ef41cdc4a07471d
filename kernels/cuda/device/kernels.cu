// All kernels compile as one unit: nvcc reads the headers again for every file
// and every architecture, which would take longer than the kernels do.

#include "kernels/cuda/device/blocks.cu"
#include "kernels/cuda/device/decode_plan.cu"
#include "kernels/cuda/device/decode_read.cu"
#include "kernels/cuda/device/elementwise.cu"
#include "kernels/cuda/device/prefill.cu"
#include "kernels/cuda/device/products.cu"
