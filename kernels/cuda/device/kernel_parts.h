// What all kernels are built from.

#ifndef PSA_KERNELS_CUDA_DEVICE_KERNEL_PARTS_H_
#define PSA_KERNELS_CUDA_DEVICE_KERNEL_PARTS_H_

#include <cuda_runtime.h>

#include <cmath>
#include <cstdint>

#include "base/divide_up.h"
#include "base/float16.h"
#include "kernels/cuda/device/ptx.h"

namespace psa::kernels::cuda {

inline constexpr int kLanes = 32;
inline constexpr unsigned kAllLanes = 0xffffffff;
inline constexpr float kInfinity = INFINITY;

// An empty grid does nothing.
template <typename Args>
cudaError_t LaunchKernel(void (*kernel)(Args), dim3 grid, int threads,
                         int shared_bytes, Args args, cudaStream_t stream) {
  if (grid.x == 0 || grid.y == 0) return cudaSuccess;
  // More than this must be asked for, on each device.
  if (shared_bytes > 48 << 10) {
    const cudaError_t error = cudaFuncSetAttribute(
        kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, shared_bytes);
    if (error != cudaSuccess) return error;
  }
  void* pointers[] = {&args};
  // CUDA 12.4 cannot deduce the type.
  return cudaLaunchKernel<void(Args)>(kernel, grid, dim3(threads), pointers,
                                      shared_bytes, stream);
}

template <typename Shared>
__device__ __forceinline__ Shared& SharedMemory() {
  return *static_cast<Shared*>(SharedBytes());
}

__device__ __forceinline__ int Thread() { return threadIdx.x; }
__device__ __forceinline__ int Threads() { return blockDim.x; }
__device__ __forceinline__ int Warp() { return threadIdx.x / kLanes; }
__device__ __forceinline__ int Warps() { return blockDim.x / kLanes; }
__device__ __forceinline__ int Lane() { return threadIdx.x % kLanes; }
// The tensor cores see a warp as eight quads of lanes: g and t in ptx.h.
__device__ __forceinline__ int Quad() { return Lane() / 4; }
__device__ __forceinline__ int InQuad() { return Lane() % 4; }

// Memory as a vector, for one wide load or store. It must be aligned.
template <typename Vector>
__device__ __forceinline__ Vector Load(const void* address) {
  return *static_cast<const Vector*>(address);
}
template <typename Vector>
__device__ __forceinline__ void Store(Vector vector, void* address) {
  *static_cast<Vector*>(address) = vector;
}

// Over each run of `kWidth` lanes; every lane gets the result.
template <int kWidth = kLanes, typename T>
__device__ __forceinline__ T SumOfLanes(T value) {
#pragma unroll
  for (int apart = 1; apart < kWidth; apart *= 2)
    value += __shfl_xor_sync(kAllLanes, value, apart);
  return value;
}
template <int kWidth = kLanes>
__device__ __forceinline__ float MaxOfLanes(float value) {
#pragma unroll
  for (int apart = 1; apart < kWidth; apart *= 2)
    value = fmaxf(value, __shfl_xor_sync(kAllLanes, value, apart));
  return value;
}
template <int kWidth = kLanes>
__device__ __forceinline__ float MinOfLanes(float value) {
  return -MaxOfLanes<kWidth>(-value);
}
// Returns a bit for each lane in which the condition holds.
__device__ __forceinline__ uint32_t LanesWhere(bool condition) {
  return __ballot_sync(kAllLanes, condition);
}

struct WarpResults {
  float of_warp[kLanes];
};

// Over the block, whose shared memory begins with a WarpResults.
template <bool kMax>
__device__ __forceinline__ float ReduceBlock(float value) {
  float* const results = SharedMemory<WarpResults>().of_warp;
  value = kMax ? MaxOfLanes(value) : SumOfLanes(value);
  if (Lane() == 0) results[Warp()] = value;
  __syncthreads();
  value = results[0];
  for (int warp = 1; warp < Warps(); ++warp)
    value = kMax ? fmaxf(value, results[warp]) : value + results[warp];
  __syncthreads();
  return value;
}

__device__ __forceinline__ float Sigmoid(float x) {
  return __frcp_rn(1 + __expf(-x));
}

// What to subtract from scores before exp: their best, if any is not masked.
__device__ __forceinline__ float ExpBase(float best) {
  return best == -kInfinity ? 0 : best;
}

// log(exp(a) + exp(b)).
__device__ __forceinline__ float LogAdd(float a, float b) {
  const float best = fmaxf(a, b);
  return best + log1pf(__expf(fminf(a, b) - ExpBase(best)));
}

// log Σ exp(values[i * stride]), for a whole warp to call.
__device__ __forceinline__ float LogSum(const float* values, int count,
                                        int stride = 1) {
  float best = -kInfinity, sum = 0;
  for (int i = Lane(); i < count; i += kLanes)
    best = fmaxf(best, values[i * stride]);
  best = MaxOfLanes(best);
  for (int i = Lane(); i < count; i += kLanes)
    sum += __expf(values[i * stride] - ExpBase(best));
  return best + logf(SumOfLanes(sum));
}

// Limits a value to the range of a half, as FloatToHalf does.
__device__ __forceinline__ float Saturated(float value) {
  return copysignf(fminf(fabsf(value), kLargestHalf), value);
}
__device__ __forceinline__ Half ToHalf(float value) {
  return static_cast<Half>(ToPair(Saturated(value), 0));
}
__device__ __forceinline__ float FromHalf(Half half) {
  return FromPair(half).x;
}

__device__ __forceinline__ uint2 ToHalves(float4 v) {
  return {ToPair(Saturated(v.x), Saturated(v.y)),
          ToPair(Saturated(v.z), Saturated(v.w))};
}
__device__ __forceinline__ float4 FromHalves(uint2 halves) {
  const float2 low = FromPair(halves.x), high = FromPair(halves.y);
  return {low.x, low.y, high.x, high.y};
}

// Rounds to nearest, ties to even, into the high half of a word.
__device__ __forceinline__ uint32_t RoundToBfloat(float value) {
  const uint32_t bits = __float_as_uint(value);
  return (bits + 0x7fff + (bits >> 16 & 1)) & 0xffff0000;
}

// Returns `x` as a pair of 16-bit floats, and leaves in it what they lost.
__device__ __forceinline__ uint32_t TakePair(float2& x, bool bfloat) {
  if (bfloat) {
    const uint32_t first = RoundToBfloat(x.x), second = RoundToBfloat(x.y);
    x = {x.x - __uint_as_float(first), x.y - __uint_as_float(second)};
    return first >> 16 | second;
  }
  const uint32_t pair = ToPair(x.x, x.y);
  x = {x.x - FromPair(pair).x, x.y - FromPair(pair).y};
  return pair;
}

// Four signed bytes as halves. The half 0x6400 + n is 1024 + n, which spares a
// conversion, the slowest kind of arithmetic.
__device__ __forceinline__ uint2 BytesToHalves(uint32_t bytes) {
  const uint32_t raised = bytes ^ 0x80808080;
  return {SubtractPairs(__byte_perm(raised, 0x64, 0x4140), 0x64806480),
          SubtractPairs(__byte_perm(raised, 0x64, 0x4342), 0x64806480)};
}

// These operators work channel by channel.
__device__ __forceinline__ float4 operator*(float4 a, float4 b) {
  return {a.x * b.x, a.y * b.y, a.z * b.z, a.w * b.w};
}
__device__ __forceinline__ float4 operator*(float4 a, float b) {
  return {a.x * b, a.y * b, a.z * b, a.w * b};
}
__device__ __forceinline__ float4 operator+(float4 a, float4 b) {
  return {a.x + b.x, a.y + b.y, a.z + b.z, a.w + b.w};
}
__device__ __forceinline__ float4 Magnitudes(float4 v) {
  return {fabsf(v.x), fabsf(v.y), fabsf(v.z), fabsf(v.w)};
}

__device__ __forceinline__ float Dot(float4 a, float4 b) {
  return a.x * b.x + a.y * b.y + a.z * b.z + a.w * b.w;
}
__device__ __forceinline__ float Largest(float4 v) {
  return fmaxf(fmaxf(v.x, v.y), fmaxf(v.z, v.w));
}

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_KERNEL_PARTS_H_
