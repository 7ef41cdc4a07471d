// Conversions for 16-bit floats. They are branch-free, so that loops over them
// vectorise on any instruction set.

#ifndef PSA_BASE_FLOAT16_H_
#define PSA_BASE_FLOAT16_H_

#include <algorithm>
#include <bit>
#include <cstdint>

namespace psa {

// The bits of an IEEE 754 binary16 number.
using Half = uint16_t;

inline constexpr float kLargestHalf = 65504.0f;

inline float HalfToFloat(Half half) {
  const uint32_t sign = (half & 0x8000u) << 16;
  const uint32_t rest = half & 0x7fffu;
  // Float exponents have a bias 112 higher; the top exponent must stay the top.
  const uint32_t normal = (rest << 13) + ((rest >= 0x7c00 ? 224u : 112u) << 23);
  const auto subnormal =
      std::bit_cast<uint32_t>(static_cast<int32_t>(rest) * 0x1p-24f);
  return std::bit_cast<float>(sign | (rest < 0x400 ? subnormal : normal));
}

// Rounds to nearest, ties to even. What is too large saturates: one infinity in
// the KV cache would turn every later token's attention into NaN.
inline Half FloatToHalf(float value) {
  const auto bits = std::bit_cast<uint32_t>(value);
  const uint32_t rest =
      std::min(bits & 0x7fffffffu, std::bit_cast<uint32_t>(kLargestHalf));
  const uint32_t normal =
      (rest - (112u << 23) + 0xfff + (rest >> 13 & 1)) >> 13;
  // Floats from 0.5 up are 2^-24 apart, as subnormal halves are: adding rounds.
  const uint32_t subnormal =
      std::bit_cast<uint32_t>(std::bit_cast<float>(rest) + 0.5f) -
      std::bit_cast<uint32_t>(0.5f);
  return static_cast<Half>((bits >> 16 & 0x8000) |
                           (rest < (113u << 23) ? subnormal : normal));
}

inline float Bfloat16ToFloat(uint16_t bits) {
  return std::bit_cast<float>(uint32_t{bits} << 16);
}

}  // namespace psa

#endif  // PSA_BASE_FLOAT16_H_
