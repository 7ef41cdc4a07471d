// The instructions that CUDA C++ has no plain function for. Every lane of a
// warp must reach Mma* and LoadMatrices* together.
//
// A "pair" is two halves in a word, the first in the low bits. In the layouts
// below, which are those of the PTX ISA, g is lane / 4 and t is lane % 4.

#ifndef PSA_KERNELS_CUDA_DEVICE_PTX_H_
#define PSA_KERNELS_CUDA_DEVICE_PTX_H_

#include <cuda_runtime.h>

#include <cstdint>

#ifdef __CUDACC__
#include <cuda_fp16.h>
#endif

namespace psa::kernels::cuda {

// c[16][8] += a[16][16] · b[16][8], in halves. A lane holds these pairs:
//   a: [g][2t], [g + 8][2t], [g][2t + 8], [g + 8][2t + 8], along the row
//   b: [2t][g], [2t + 8][g], down the column
// and c[g][2t], c[g][2t + 1], c[g + 8][2t], c[g + 8][2t + 1].
__device__ void MmaHalves(uint4 a, uint2 b, float (&c)[4]);
__device__ void MmaBfloats(uint4 a, uint2 b, float (&c)[4]);

// The same in bytes, with `a` unsigned and `b` signed. A word holds four:
//   a: [g][4t], [g + 8][4t], along the row
//   b: [4t][g], down the column
__device__ void MmaBytes(uint2 a, uint32_t b, int (&c)[4]);

// Loads four 8 by 8 matrices of halves from shared memory. Lane i names row
// i % 8 of matrix i / 8, and gets the pair at [g][2t] of each.
__device__ uint4 LoadMatrices(const void* row);
// As LoadMatrices, but the lane gets [2t][g] and [2t + 1][g].
__device__ uint4 LoadMatricesTransposed(const void* row);

// Starts to copy 16 bytes to shared memory, or zeros if not `wanted`.
__device__ void StartCopy(const void* global, bool wanted, void* shared);
// Waits for the copies that this thread started.
__device__ void AwaitCopies();

// Rounds to nearest; what is too large becomes infinite.
__device__ uint32_t ToPair(float first, float second);
__device__ float2 FromPair(uint32_t pair);
__device__ uint32_t SubtractPairs(uint32_t a, uint32_t b);

// The block's shared memory, whose size is given at launch.
__device__ void* SharedBytes();

#ifdef __CUDACC__

__device__ __forceinline__ void MmaHalves(uint4 a, uint2 b, float (&c)[4]) {
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
      : "r"(a.x), "r"(a.y), "r"(a.z), "r"(a.w), "r"(b.x), "r"(b.y));
}

__device__ __forceinline__ void MmaBfloats(uint4 a, uint2 b, float (&c)[4]) {
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
      : "r"(a.x), "r"(a.y), "r"(a.z), "r"(a.w), "r"(b.x), "r"(b.y));
}

__device__ __forceinline__ void MmaBytes(uint2 a, uint32_t b, int (&c)[4]) {
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.s32.u8.s8.s32 "
      "{%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
      : "+r"(c[0]), "+r"(c[1]), "+r"(c[2]), "+r"(c[3])
      : "r"(a.x), "r"(a.y), "r"(b));
}

__device__ __forceinline__ uint32_t SharedAddress(const void* pointer) {
  return static_cast<uint32_t>(__cvta_generic_to_shared(pointer));
}

__device__ __forceinline__ uint4 LoadMatrices(const void* row) {
  uint4 m;
  asm volatile(
      "ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
      : "=r"(m.x), "=r"(m.y), "=r"(m.z), "=r"(m.w)
      : "r"(SharedAddress(row))
      : "memory");
  return m;
}

__device__ __forceinline__ uint4 LoadMatricesTransposed(const void* row) {
  uint4 m;
  asm volatile(
      "ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
      : "=r"(m.x), "=r"(m.y), "=r"(m.z), "=r"(m.w)
      : "r"(SharedAddress(row))
      : "memory");
  return m;
}

__device__ __forceinline__ void StartCopy(const void* global, bool wanted,
                                          void* shared) {
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;"
               :
               : "r"(SharedAddress(shared)),
                 "l"(__cvta_generic_to_global(global)), "r"(wanted ? 16 : 0)
               : "memory");
}

__device__ __forceinline__ void AwaitCopies() {
  asm volatile("cp.async.wait_all;" : : : "memory");
}

__device__ __forceinline__ __half2 AsHalves(uint32_t pair) {
  __half2_raw raw;
  memcpy(&raw, &pair, sizeof(pair));
  return raw;
}

__device__ __forceinline__ uint32_t AsPair(__half2 halves) {
  uint32_t pair;
  memcpy(&pair, &halves, sizeof(pair));
  return pair;
}

__device__ __forceinline__ uint32_t ToPair(float first, float second) {
  return AsPair(__floats2half2_rn(first, second));
}

__device__ __forceinline__ float2 FromPair(uint32_t pair) {
  return __half22float2(AsHalves(pair));
}

__device__ __forceinline__ uint32_t SubtractPairs(uint32_t a, uint32_t b) {
  return AsPair(__hsub2(AsHalves(a), AsHalves(b)));
}

__device__ __forceinline__ void* SharedBytes() {
  extern __shared__ uint4 shared_bytes[];
  return shared_bytes;
}

#endif  // __CUDACC__

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_PTX_H_
