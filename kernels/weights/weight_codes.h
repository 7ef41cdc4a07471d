// Reads GGUF's quantised types into one form, so that a back end needs to know
// a few parameters of each type and none of its bit layout.

#ifndef PSA_KERNELS_WEIGHTS_WEIGHT_CODES_H_
#define PSA_KERNELS_WEIGHTS_WEIGHT_CODES_H_

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <span>

#include "base/float16.h"
#include "base/tensor.h"

namespace psa::kernels {

using LevelTable = std::array<uint8_t, 16>;

// Weight i of a run, in group g = i / group_size, is
//
//   unit * scale * group_scales[g] * (Level(codes[i]) - zero) +
//   offset * group_offsets[g]
struct CodeFormat {
  constexpr int level_bits() const {
    return uses_table ? std::bit_width(std::ranges::max(table)) : bits;
  }

  int bits = 0;
  int group_size = 32;
  int zero = 0;
  bool has_offset = false;
  // Whether a run has many groups. If not, the group's factors are 1.
  bool has_group_factors = false;
  // Whether a code's level comes from `table`, and is not the code itself.
  bool uses_table = false;
  LevelTable table = {};
  // The unit is 1 in the types that have an offset.
  float unit = 1;
  // Whether the scale is not a half, but the 8-bit exponent of a float.
  bool exponent_scale = false;
};

// The levels of the IQ4 types, raised by 128 to make them unsigned.
inline constexpr LevelTable kIq4Levels = {
    1, 24, 45, 63, 79, 93, 106, 118, 129, 141, 153, 166, 181, 197, 217, 241};

// The format of a type whose code is a sign bit above the rank of a magnitude.
constexpr CodeFormat SignedFormat(int bits, std::array<int, 8> magnitudes,
                                  float unit) {
  CodeFormat format = {.bits = bits,
                       .zero = std::ranges::max(magnitudes),
                       .uses_table = true,
                       .unit = unit};
  const int sign = 1 << (bits - 1);
  for (int rank = 0; rank < sign; ++rank) {
    format.table[rank] = format.zero + magnitudes[rank];
    format.table[sign + rank] = format.zero - magnitudes[rank];
  }
  return format;
}

constexpr CodeFormat InGroups(int group_size, CodeFormat format) {
  format.group_size = group_size;
  format.has_group_factors = true;
  return format;
}

// `bits` is 0 for the floating-point types.
constexpr CodeFormat FormatOf(TensorType type) {
  using enum TensorType;
  switch (type) {
    case kQ4_0:
      return {.bits = 4, .zero = 8};
    case kQ4_1:
      return {.bits = 4, .has_offset = true};
    case kQ5_0:
      return {.bits = 5, .zero = 16};
    case kQ5_1:
      return {.bits = 5, .has_offset = true};
    case kQ8_0:
      return {.bits = 8, .zero = 128};
    case kQ2_K:
      return {.bits = 2,
              .group_size = 16,
              .has_offset = true,
              .has_group_factors = true};
    case kQ3_K:
      return {
          .bits = 3, .group_size = 16, .zero = 4, .has_group_factors = true};
    case kQ4_K:
      return {.bits = 4, .has_offset = true, .has_group_factors = true};
    case kQ5_K:
      return {.bits = 5, .has_offset = true, .has_group_factors = true};
    case kQ6_K:
      return {
          .bits = 6, .group_size = 16, .zero = 32, .has_group_factors = true};
    case kIQ4_NL:
      return {.bits = 4, .zero = 128, .uses_table = true, .table = kIq4Levels};
    case kIQ4_XS:
      return {.bits = 4,
              .zero = 128,
              .has_group_factors = true,
              .uses_table = true,
              .table = kIq4Levels};
    case kIQ1_S:
    case kIQ1_M:
      // -1, 0 or 1, plus an eighth; with the sign bit, minus an eighth.
      return InGroups(16, {.bits = 3,
                           .zero = 9,
                           .uses_table = true,
                           .table = {2, 10, 18, 0, 0, 8, 16},
                           .unit = 0.125});
    case kIQ2_XXS:
    case kIQ2_XS:
    case kIQ2_S:
      return InGroups(16, SignedFormat(3, {8, 25, 43}, 0.125));
    case kIQ3_XXS:
      return InGroups(32, SignedFormat(4, {2, 6, 10, 14, 18, 22, 26, 31}, 0.5));
    case kIQ3_S:
      return InGroups(32, SignedFormat(4, {1, 3, 5, 7, 9, 11, 13, 15}, 1));
    case kMXFP4: {
      CodeFormat format = SignedFormat(4, {0, 1, 2, 3, 4, 6, 8, 12}, 0.5);
      format.exponent_scale = true;
      return format;
    }
    case kF32:
    case kF16:
    case kBF16:
      break;
  }
  return {};
}

// Room for the longest run; a shorter one fills the front of each array.
struct CodeRun {
  Half scale;
  Half offset;
  std::array<int8_t, 16> group_scales;
  std::array<int8_t, 16> group_offsets;
  std::array<uint8_t, 256> codes;
};

// Reads the run of a quantised `type` that starts at `bytes`.
void UnpackRun(TensorType type, const std::byte* bytes, CodeRun& run);

// Writes one row of a tensor of any type as floats.
void DequantizeRow(const Tensor& tensor, int64_t row, std::span<float> weights);

}  // namespace psa::kernels

#endif  // PSA_KERNELS_WEIGHTS_WEIGHT_CODES_H_
