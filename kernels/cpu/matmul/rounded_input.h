// A product's input, rounded to integers in chunks of 32 activations.
//
// Activations have 8 bits, with a scale for each chunk. Most of the error then
// lies in the few chunks that hold an outlier. What rounding leaves of those,
// their residual, is rounded to 8 bits too, and multiplied as one more chunk.
// About 15% of the chunks have one in decode, and 2% in prefill. Precise
// products get 16 bits, as do 8-bit weights without a dot product instruction.

#ifndef PSA_KERNELS_CPU_MATMUL_ROUNDED_INPUT_H_
#define PSA_KERNELS_CPU_MATMUL_ROUNDED_INPUT_H_

#include <cstddef>
#include <cstdint>
#include <span>
#include <type_traits>

#include "kernels/backend.h"
#include "kernels/cpu/matmul/packed_matrix.h"

namespace psa::kernels::cpu {

struct ChunkScale {
  // An activation is about `unit` times its code.
  float unit;
  // Of the rounded activations: over the chunk, and over each half of it.
  float sum;
  float half_sums[2];
};

struct ByteChunk {
  // Signed for Gemv. For Gemm each is raised by kUnsignedZero; see
  // vector-inl.h.
  uint8_t codes[kChunkColumns];
  ChunkScale scale;
};

// For weights whose levels are too wide for the byte multiply. Each four codes
// are in the order 0, 2, 1, 3, as the even and odd bytes of four levels are.
struct WordChunk {
  int16_t codes[kChunkColumns];
  ChunkScale scale;
};

inline constexpr int kSliceChunks = 16;
inline constexpr int kSliceColumns = kSliceChunks * kChunkColumns;

// Some rows of the input. They are cut into slices of columns, and a kernel
// reads a slice of all the rows as one stream.
template <typename Chunk>
struct RoundedRows {
  static constexpr bool kHasResiduals = std::is_same_v<Chunk, ByteChunk>;
  using Slice = Chunk[kSliceChunks];

  // The index in the arrays of the first row's slice that has `column`.
  int64_t At(int column) const {
    return int64_t{column / kSliceColumns} * count;
  }

  int first_row = 0;
  int count = 0;
  // If set, there are no outliers. Instead each row of the input is two rows
  // here, of which the second is the residual of the first.
  bool paired = false;

  Slice* slices = nullptr;
  // Bit i is set if the slice's chunk i has a residual.
  uint16_t* outliers = nullptr;
  // A slice begins with those residuals, in order.
  Slice* residuals = nullptr;
};

struct RoundedInput {
  // Chooses the forms that the products need, and returns their size.
  int64_t Reset(const Rows& input, int decode_rows,
                std::span<const Product> products);
  // Puts them at `memory`, and moves that past them.
  void Place(std::byte*& memory);
  // Threads may round different rows.
  void Round(const Rows& input, int row);

  int width = 0;
  // For Gemv.
  RoundedRows<ByteChunk> decode;
  RoundedRows<WordChunk> words;
  // For Gemm.
  RoundedRows<ByteChunk> prefill;
};

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_MATMUL_ROUNDED_INPUT_H_
