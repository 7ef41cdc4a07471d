// Reads a k6v4 block; see kv_block.h.

#ifndef PSA_KERNELS_CUDA_DEVICE_K6V4_PARTS_H_
#define PSA_KERNELS_CUDA_DEVICE_K6V4_PARTS_H_

#include "kernels/cuda/device/kernel_parts.h"
#include "kernels/kv/kv_block.h"

namespace psa::kernels::cuda {

// Each of these gives four channels, from a multiple of four on.

// A byte for each nibble. `rows` is the block's keys or its values.
__device__ __forceinline__ uint32_t NibblesOf(const std::byte* rows, int size,
                                              int token, int channel) {
  const BitPosition at = NibbleAt(channel);
  return Load<uint32_t>(rows + token * size + at.byte) >> at.shift & 0x0f0f0f0f;
}

// Bytes below 128 as halves, less kNibbleZero. That is exact.
__device__ __forceinline__ uint2 CentredHalves(uint32_t bytes) {
  // A pair of halves of 7.5.
  constexpr uint32_t kZeros = 0x47804780;
  const uint2 halves = BytesToHalves(bytes);
  return {SubtractPairs(halves.x, kZeros), SubtractPairs(halves.y, kZeros)};
}

// A key's distance from the sketch's least, in sixteenths of a step.
__device__ __forceinline__ uint2 KeyLevels(const std::byte* keys,
                                           const std::byte* sketch, int size,
                                           int token, int channel) {
  const BitPosition at = SketchCodeAt(token, channel);
  const uint32_t tops =
      Load<uint32_t>(sketch + SketchLayout{size}.codes() + at.byte) >> at.shift;
  return CentredHalves((tops & 0x03030303) << 4 |
                       NibblesOf(keys, size, token, channel));
}

__device__ __forceinline__ float4 SixBitKey(const BlockView& block, int size,
                                            int token, int channel) {
  const std::byte* const least = block.sketch + 2 * channel;
  const float4 levels =
      FromHalves(KeyLevels(block.keys, block.sketch, size, token, channel));
  return FromHalves(Load<uint2>(least)) +
         FromHalves(Load<uint2>(least + 2 * size)) * (levels * (1.0f / 16));
}

__device__ __forceinline__ float4 FourBitValue(const BlockView& block, int size,
                                               int token, int channel) {
  const Half step =
      Load<Half>(block.sketch + SketchLayout{size}.bytes() + 2 * token);
  return FromHalves(
             CentredHalves(NibblesOf(block.values, size, token, channel))) *
         FromHalf(step);
}

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_K6V4_PARTS_H_
