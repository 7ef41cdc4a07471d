// The kernels of matrix products, and the layout of quantised weights.

#ifndef PSA_KERNELS_CUDA_DEVICE_PRODUCTS_H_
#define PSA_KERNELS_CUDA_DEVICE_PRODUCTS_H_

#include <cuda_runtime_api.h>

#include <cstdint>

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

// Those that have kernels.
inline constexpr TileFormat kTileFormats[] = {
    {2, 16, true, true},        {3, 16, false, true},
    {4, 32, false, false},      {4, 32, true, false},
    {4, 32, true, true},        {4, 32, false, false, true},
    {4, 32, false, true, true}, {5, 32, false, false},
    {5, 32, true, false},       {5, 32, true, true},
    {6, 16, false, true},       {8, 32, false, false}};

struct TiledWeights {
  const uint2* tiles;
  // An index into kTileFormats.
  int format;
  int rows;
  int tiles_across;
  float zero;
  // The bytes of kIq4Levels.
  uint4 table;
};

// Four rows of input, over one tile's columns, as 16-bit integers. The tensor
// cores take each row as two columns of bytes, the high and the low.
struct RoundedInput {
  static constexpr int kRows = 4;

  // Word i of the eight that a lane has is for columns 16i and up.
  uint4 codes[2][32];
  // Of each 16 of a row's integers.
  float4 sums[kRows][2];
  // What an integer of 1 stands for.
  float steps[kRows];
};

struct RoundArgs {
  const float* input;
  // [rows / 4][tiles across], both rounded up.
  RoundedInput* rounded;
  int rows;
  int width;
};
cudaError_t Launch(const RoundArgs& args, cudaStream_t stream);

// A product that unpacks the weights in registers: for a few rows of input.
struct FusedProductArgs {
  TiledWeights weights;
  const RoundedInput* input;
  float* output;
  int rows;
};
cudaError_t Launch(const FusedProductArgs& args, cudaStream_t stream);

// The rest prepare for cuBLAS and finish after it.

// Writes all of the tiles, padding included, as a row-major matrix of halves.
struct UnpackArgs {
  TiledWeights weights;
  Half* halves;
};
cudaError_t Launch(const UnpackArgs& args, cudaStream_t stream);

// Rounds each row to 16-bit floats. After them come `precise_rows` more, which
// hold what the first rows lost. Halves have little range, so their rows are
// scaled to fit.
struct NarrowArgs {
  const float* input;
  uint16_t* narrow;
  // For each row, what undoes the scaling.
  float* scales;
  int rows;
  int precise_rows;
  int width;
  bool bfloat;
};
cudaError_t Launch(const NarrowArgs& args, cudaStream_t stream);

// Turns the product of narrowed rows into that of the input. Without precise
// rows, `raw` may be `output`.
struct WidenArgs {
  const float* raw;
  const float* scales;
  float* output;
  int rows;
  int precise_rows;
  int width;
};
cudaError_t Launch(const WidenArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_PRODUCTS_H_
