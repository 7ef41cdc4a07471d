// A product's input, rounded to integers in chunks of 32 activations. Which
// form a row takes depends on the weights and on the precision that it needs.

#ifndef PSA_KERNELS_CPU_MATMUL_ROUNDED_INPUT_H_
#define PSA_KERNELS_CPU_MATMUL_ROUNDED_INPUT_H_

#include <cstddef>
#include <cstdint>
#include <span>

#include "base/divide_up.h"
#include "kernels/backend.h"
#include "kernels/cpu/matmul/packed_matrix.h"

namespace psa::kernels::cpu {

struct ChunkScale {
  // An activation is about `unit` times its code.
  float unit;
  // Of the codes: over the chunk, and over each half of it.
  int32_t sum;
  int32_t half_sums[2];
};

struct ByteChunk {
  // Each is raised by kUnsignedZero; see vector-inl.h.
  uint8_t codes[kChunkColumns];
  float unit;
  // Of the rounded activations: over the chunk, and over each half of it.
  float sum;
  float half_sums[2];
};

// A code is kFineSteps * coarse + fine: 16 bits that a byte multiply can take.
struct BytePairChunk {
  static constexpr int kFineSteps = 254;

  int8_t coarse[kChunkColumns];
  int8_t fine[kChunkColumns];
  ChunkScale scale;
};

// For weights whose levels are too wide for the byte multiply. Each four codes
// are in the order 0, 2, 1, 3, as the even and odd bytes of four levels are.
struct WordChunk {
  int16_t codes[kChunkColumns];
  ChunkScale scale;
};

// The input's first `count` rows, in one of the 16-bit forms.
template <typename Chunk>
struct RoundedRows {
  // Returns their size.
  int64_t Reset(int rows, int width) {
    count = rows;
    // An odd stride spreads successive chunks over the cache's sets.
    stride = rows > 0 ? rows | 1 : 0;
    return stride * (width / kChunkColumns) * sizeof(Chunk);
  }

  int count = 0;
  int64_t stride = 0;
  // [chunk][stride]: a kernel takes the same chunk of several rows at once.
  Chunk* chunks = nullptr;
};

// The input's rows [first_row, first_row + count), in 8 bits. They are cut into
// slices of columns, and Gemm reads a slice of all the rows as one stream.
struct ByteRows {
  static constexpr int kSliceChunks = 16;
  static constexpr int kSliceColumns = kSliceChunks * kChunkColumns;
  using Slice = ByteChunk[kSliceChunks];

  // Returns their size.
  int64_t Reset(int first, int end, int width) {
    first_row = first;
    count = end - first;
    return int64_t{count} * DivideUp(width, kSliceColumns) * sizeof(Slice);
  }
  // The slice that has `column`, for each row.
  Slice* At(int column) const {
    return slices + int64_t{column / kSliceColumns} * count;
  }

  int first_row = 0;
  int count = 0;
  Slice* slices = nullptr;
};

struct RoundedInput {
  // Chooses the forms that the products' matrices need, and returns their size.
  int64_t Reset(const Rows& input, int precise_rows,
                std::span<const Product> products);
  // Puts them at `memory`, and moves that past them.
  void Place(std::byte*& memory);
  // Threads may round different rows.
  void Round(const Rows& input, int row);

  RoundedRows<BytePairChunk> byte_pairs;
  RoundedRows<WordChunk> words;
  ByteRows bytes;
  // Of each of those.
  int64_t sizes[3] = {};
};

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_MATMUL_ROUNDED_INPUT_H_
