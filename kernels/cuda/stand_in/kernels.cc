// The kernels, compiled as C++ against the headers in include/.

#include "kernels/cuda/device/kernels.cu"
