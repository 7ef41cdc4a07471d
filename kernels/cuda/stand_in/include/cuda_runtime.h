// The part of CUDA C++ that the kernels use, as plain C++; see stand_in.h.

#ifndef PSA_KERNELS_CUDA_STAND_IN_INCLUDE_CUDA_RUNTIME_H_
#define PSA_KERNELS_CUDA_STAND_IN_INCLUDE_CUDA_RUNTIME_H_

#include <bit>
#include <cmath>
#include <cstdint>
#include <utility>

#include "cuda_runtime_api.h"

// The linker lists the functions that have this attribute, and so the kernels.
#define __global__ __attribute__((patchable_function_entry(1)))
#define __device__
#define __forceinline__ inline
#define __grid_constant__
#define __launch_bounds__(...)

extern dim3 threadIdx, blockIdx, blockDim, gridDim;

enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };

namespace psa::kernels::stand_in {

cudaError_t AllowSharedBytes(const void* kernel, int bytes);

struct Kernel {
  // Calls `function` with `args`, as their types are.
  void (*call)(void* function, const void* args);
  void* function;
  const void* args;
  size_t args_bytes;
};
cudaError_t QueueKernel(const Kernel& kernel, dim3 grid, dim3 block,
                        size_t shared_bytes, cudaStream_t stream);

// Waits for the warp's other lanes, and returns the word of each.
const uint32_t* ShareWord(uint32_t word);

template <typename T>
T ValueOfLane(T value, unsigned lane) {
  return std::bit_cast<T>(ShareWord(std::bit_cast<uint32_t>(value))[lane % 32]);
}

}  // namespace psa::kernels::stand_in

template <typename Args>
cudaError_t cudaFuncSetAttribute(void (*kernel)(Args), cudaFuncAttribute,
                                 int bytes) {
  return psa::kernels::stand_in::AllowSharedBytes(
      reinterpret_cast<void*>(kernel), bytes);
}

template <typename Function = void, typename Args>
cudaError_t cudaLaunchKernel(void (*kernel)(Args), dim3 grid, dim3 block,
                             void** args, size_t shared_bytes,
                             cudaStream_t stream) {
  const auto call = [](void* function, const void* copy) {
    reinterpret_cast<void (*)(Args)>(function)(*static_cast<const Args*>(copy));
  };
  return psa::kernels::stand_in::QueueKernel(
      {call, reinterpret_cast<void*>(kernel), args[0], sizeof(Args)}, grid,
      block, shared_bytes, stream);
}

void __syncthreads();
inline void __syncwarp() { psa::kernels::stand_in::ShareWord(0); }
inline void __threadfence() {}

// Every mask must name all lanes.
template <typename T>
T __shfl_sync(unsigned, T value, int lane) {
  return psa::kernels::stand_in::ValueOfLane(value, lane);
}
template <typename T>
T __shfl_xor_sync(unsigned, T value, int apart) {
  return psa::kernels::stand_in::ValueOfLane(value, threadIdx.x ^ apart);
}
template <typename T>
T __shfl_up_sync(unsigned, T value, unsigned apart) {
  return psa::kernels::stand_in::ValueOfLane(
      value, threadIdx.x - (threadIdx.x % 32 >= apart ? apart : 0));
}
inline unsigned __reduce_or_sync(unsigned, unsigned value) {
  const uint32_t* const words = psa::kernels::stand_in::ShareWord(value);
  for (int lane = 0; lane < 32; ++lane) value |= words[lane];
  return value;
}

inline unsigned __ballot_sync(unsigned mask, bool condition) {
  return __reduce_or_sync(mask, condition ? 1U << threadIdx.x % 32 : 0);
}

inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selector) {
  const uint64_t bytes = uint64_t{high} << 32 | low;
  unsigned result = 0;
  for (int i = 0; i < 4; ++i)
    result |= (bytes >> 8 * (selector >> 4 * i & 7) & 0xff) << 8 * i;
  return result;
}

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline void atomicMax(int* at, int value) { *at = max(*at, value); }
template <typename T>
void atomicMin(T* at, T value) {
  *at = value < *at ? value : *at;
}
template <typename T>
T atomicAdd(T* at, T value) {
  return std::exchange(*at, *at + value);
}
template <typename T>
T __ldcs(const T* at) {
  return *at;
}
inline int __ffs(unsigned bits) { return std::countr_zero(bits) + 1; }
inline int __popc(unsigned bits) { return std::popcount(bits); }
inline unsigned __float_as_uint(float x) { return std::bit_cast<unsigned>(x); }
inline float __uint_as_float(unsigned x) { return std::bit_cast<float>(x); }
inline int __float2int_rn(float x) { return static_cast<int>(std::lrint(x)); }
inline float __fmul_rn(float a, float b) { return a * b; }
inline float __frcp_rn(float x) { return 1 / x; }
// glibc declares these names for itself.
#define __expf expf
#define __logf logf

#endif  // PSA_KERNELS_CUDA_STAND_IN_INCLUDE_CUDA_RUNTIME_H_
