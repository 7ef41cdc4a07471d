// The kernels of matrix products, and the layout of quantised weights.

#ifndef PSA_KERNELS_CUDA_DEVICE_PRODUCTS_H_
#define PSA_KERNELS_CUDA_DEVICE_PRODUCTS_H_

#include <cuda_runtime_api.h>

#include <cstdint>

#include "base/divide_up.h"
#include "base/float16.h"

namespace psa::kernels::cuda {

inline constexpr int kTileRows = 16;
inline constexpr int kTileColumns = 128;
// The words of four codes that a lane gives the tensor cores for one tile.
inline constexpr int kTileFragments = 16;

// A quantised matrix is cut into tiles, padded with zeros; those of one panel
// of 16 rows lie together. A tile is pairs of 32-bit words:
//
//   codes[bits][32 lanes]
//   factors[factor_words()][8]   pair g is for rows g and g + 8
//
// Fragment f of lane 4g + t is the four codes from column f / 2 * 16 + 4t of
// row g + f % 2 * 8, one in each byte. A lane's words hold the low bits of its
// fragments, as many as fit in each word, and then the high bits likewise.
//
// A row's factor words are its groups' scales, then any offsets. These are
// halves; or with `has_factors` they are signed bytes, and a last word has the
// two halves that multiply them. The fields mean what CodeFormat's do.
struct TileFormat {
  int bits = 0;
  int group_size = 32;
  bool has_offset = false;
  bool has_factors = false;
  bool uses_table = false;
  bool exponent_scale = false;

  constexpr bool operator==(const TileFormat&) const = default;

  constexpr int low_bits() const { return bits < 4 ? 2 : bits < 8 ? 4 : 8; }
  constexpr int high_bits() const { return bits - low_bits(); }
  constexpr int groups() const { return kTileColumns / group_size; }
  constexpr int scale_words() const { return groups() / (has_factors ? 4 : 2); }
  constexpr int factor_words() const {
    return scale_words() * (has_offset ? 2 : 1) + (has_factors ? 1 : 0);
  }
  constexpr int code_pairs() const { return bits * 32; }
  constexpr int pairs() const { return code_pairs() + factor_words() * 8; }
};

// The tile formats that have kernels.
inline constexpr TileFormat kTileFormats[] = {
    {2, 16, true, true},        {3, 16, false, true},
    {4, 32, false, false},      {4, 32, true, false},
    {4, 32, true, true},        {4, 32, false, false, true},
    {4, 32, false, true, true}, {5, 32, false, false},
    {5, 32, true, false},       {5, 32, true, true},
    {6, 16, false, true},       {8, 32, false, false},
    {3, 16, false, true, true}, {4, 32, false, false, true, true}};

// The formats of row-major floats.
inline constexpr int kFloatWeights = -1, kHalfWeights = -2, kBfloatWeights = -3;

struct Weights {
  bool operator==(const Weights&) const = default;
  constexpr bool tiled() const { return format >= 0; }
  constexpr int tiles_across() const { return DivideUp(columns, kTileColumns); }
  constexpr int panels() const { return DivideUp(rows, kTileRows); }

  const void* data;
  // If not null, it is added to each row of the product.
  const float* bias;
  // An index into kTileFormats, or one of those.
  int format;
  int rows;
  int columns;
  // See CodeFormat.
  float zero;
  float unit;
  uint32_t table[4];
};

// The input of a product is cut into pieces of this many rows by one tile's
// columns, which lie row-major. The tensor cores take each row as two columns:
// its high part, and its low.
inline constexpr int kInputRows = 4;

// For tiles: 16-bit integers, in two bytes.
struct RoundedInput {
  // Word i of the eight that a lane has is for columns 16i and up.
  uint4 codes[2][32];
  // The sum of each 16 of a row's integers.
  float4 sums[kInputRows][2];
  // What an integer of 1 stands for.
  float steps[kInputRows];
};

// For 16-bit weights: floats of their type, and what those lost.
struct SplitInput {
  // Lane 4g + t has the columns from 32i + 8t.
  uint4 pairs[4][32];
  float steps[kInputRows];
};

// Several products of a few rows of input, which unpack their weights in
// registers.
struct ProductArgs {
  static constexpr int kMostParts = 4;
  struct Part {
    bool operator==(const Part&) const = default;
    // With `experts`, this gives only the shape.
    Weights weights;
    const Weights* experts;
    float* output;
  };
  bool operator==(const ProductArgs&) const = default;

  Part parts[kMostParts];
  int count;
  // The input, in the forms that the parts take.
  const float* floats;
  const RoundedInput* rounded;
  const SplitInput* halves;
  const SplitInput* bfloats;
  int rows;
  // If not null, each row of input has this many rows of output, each by the
  // expert that is named for it.
  const int32_t* chosen;
  int visits_of_row;
};
cudaError_t Launch(const ProductArgs& args, cudaStream_t stream);

// The rest prepare for cuBLAS and finish after it.

// Writes all of the tiles, padding included, as a row-major matrix of halves.
struct UnpackArgs {
  bool operator==(const UnpackArgs&) const = default;
  Weights weights;
  Half* halves;
};
cudaError_t Launch(const UnpackArgs& args, cudaStream_t stream);

// Rounds each row to 16-bit floats. Halves have little range, so their rows are
// scaled to fit.
struct NarrowArgs {
  bool operator==(const NarrowArgs&) const = default;
  const float* input;
  uint16_t* narrow;
  // For each row of halves, what undoes the scaling.
  float* scales;
  int rows;
  int width;
  bool bfloat;
};
cudaError_t Launch(const NarrowArgs& args, cudaStream_t stream);

// Multiplies each row of a product by the scale that narrowing took out.
struct RescaleArgs {
  bool operator==(const RescaleArgs&) const = default;
  const float* scales;
  float* output;
  int rows;
  int width;
};
cudaError_t Launch(const RescaleArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_PRODUCTS_H_
