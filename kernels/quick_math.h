// Arithmetic for loops over blocks or over the vocabulary, written so that the
// compiler vectorises it on any instruction set.

#ifndef PSA_KERNELS_QUICK_MATH_H_
#define PSA_KERNELS_QUICK_MATH_H_

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <limits>
#include <span>

namespace psa::kernels {

inline constexpr float kLog2E = 1.44269504f;

// 2^f is about 1 + c[0] f + c[1] f² + c[2] f³ + c[3] f⁴ for |f| <= 1/2, with a
// relative error under 3e-6 (a minimax fit).
inline constexpr float kExp2Polynomial[] = {0.693124175f, 0.240240991f,
                                            0.0559064262f, 0.00958285388f};

// Adding this to a small float leaves the nearest integer in the low bits.
inline constexpr float kIntegerRounder = 0x1.8p23f;

// The quick exponentials clamp their argument here. e^-60 adds nothing to any
// sum, and products with it stay clear of slow subnormal numbers.
inline constexpr float kLeastExponent = -60;

// Passes over a NaN in `a`.
inline float Larger(float a, float b) { return a > b ? a : b; }

// exp(x) for x <= 0.
inline float QuickExp(float x) {
  const float power = Larger(x, kLeastExponent) * kLog2E;
  const float rounded = power + kIntegerRounder;
  const float f = power - (rounded - kIntegerRounder);
  const auto& c = kExp2Polynomial;
  const float fraction = 1 + f * (c[0] + f * (c[1] + f * (c[2] + f * c[3])));
  return std::bit_cast<float>(std::bit_cast<uint32_t>(fraction) +
                              (std::bit_cast<uint32_t>(rounded) << 23));
}

inline float QuickSigmoid(float x) {
  const float small = QuickExp(-std::abs(x));
  return (x > 0 ? 1 : small) / (1 + small);
}

inline float QuickTanh(float x) { return 2 * QuickSigmoid(2 * x) - 1; }

inline float Dot(const float* a, const float* b, int size) {
  constexpr int kLanes = 16;
  float lanes[kLanes] = {}, sum = 0;
  int at = 0;
  for (; at + kLanes <= size; at += kLanes) {
    for (int i = 0; i < kLanes; ++i) lanes[i] += a[at + i] * b[at + i];
  }
  for (; at < size; ++at) sum += a[at] * b[at];
  for (const float lane : lanes) sum += lane;
  return sum;
}

// Folds in several lanes at once, each starting from `neutral`.
template <typename Combine>
float Fold(std::span<const float> values, float neutral, Combine combine) {
  constexpr size_t kLanes = 16;
  float lanes[kLanes];
  std::fill_n(lanes, kLanes, neutral);
  size_t at = 0;
  for (; at + kLanes <= values.size(); at += kLanes) {
    for (size_t i = 0; i < kLanes; ++i)
      lanes[i] = combine(values[at + i], lanes[i]);
  }
  float result = neutral;
  for (; at < values.size(); ++at) result = combine(values[at], result);
  for (const float lane : lanes) result = combine(lane, result);
  return result;
}

inline float Largest(std::span<const float> values) {
  return Fold(values, -std::numeric_limits<float>::infinity(),
              [](float a, float b) { return Larger(a, b); });
}

}  // namespace psa::kernels

#endif  // PSA_KERNELS_QUICK_MATH_H_
