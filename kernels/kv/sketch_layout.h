// The layout of a sketch: a block's keys at 2 bits, and its mean value. With D
// channels, little-endian:
//
//   half least[D], half step[D], 2-bit codes[32 * D], half mean_value[D]
//
// A key is about least[channel] + step[channel] * code.

#ifndef PSA_KERNELS_KV_SKETCH_LAYOUT_H_
#define PSA_KERNELS_KV_SKETCH_LAYOUT_H_

#include <cstddef>

#include "base/float16.h"

namespace psa::kernels {

inline constexpr int kBlockTokens = 32;

struct BitPosition {
  int byte;
  int shift;
};

// Where a sketch's code lies, counted from its first code. Each token has four
// bytes for each 16 channels, so that one shift and mask of a vector gives four
// neighbouring channels of a token in each 32-bit lane.
constexpr BitPosition SketchCodeAt(int token, int channel) {
  return {(channel / 16 * kBlockTokens + token) * 4 + channel % 4,
          channel % 16 / 4 * 2};
}

// The offsets of a sketch's parts, in bytes.
struct SketchLayout {
  constexpr int steps() const { return 2 * head_size; }
  constexpr int codes() const { return 4 * head_size; }
  constexpr int mean_value() const {
    return codes() + kBlockTokens * head_size / 4;
  }
  constexpr int bytes() const { return mean_value() + 2 * head_size; }

  int head_size = 0;
};

inline const Half* HalvesAt(const std::byte* start, int offset) {
  return reinterpret_cast<const Half*>(start + offset);
}

}  // namespace psa::kernels

#endif  // PSA_KERNELS_KV_SKETCH_LAYOUT_H_
