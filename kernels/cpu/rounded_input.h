// A product's input, rounded to integers in chunks of 32 activations. Which
// form a row takes depends on the weights and on the precision that it needs.

#ifndef PSA_KERNELS_CPU_ROUNDED_INPUT_H_
#define PSA_KERNELS_CPU_ROUNDED_INPUT_H_

#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>

#include "kernels/backend.h"
#include "kernels/cpu/packed_matrix.h"

namespace psa::kernels::cpu {

struct ChunkScale {
  // An activation is about `unit` times its code.
  float unit;
  // Of the codes: over the chunk, and over each half of it.
  int32_t sum;
  int32_t half_sums[2];
};

struct ByteChunk {
  int8_t codes[kChunkColumns];
  ChunkScale scale;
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

// The input's rows [first_row, end_row), in one form.
template <typename Chunk>
struct RoundedRows {
  void Reset(int first, int end, int width) {
    first_row = first;
    end_row = end;
    // An odd stride spreads successive chunks over the cache's sets.
    stride = (end - first) | 1;
    bytes = end > first ? stride * (width / kChunkColumns) * sizeof(Chunk) : 0;
  }
  void Place(std::byte*& memory) {
    chunks = reinterpret_cast<Chunk*>(std::exchange(memory, memory + bytes));
  }
  bool Has(int row) const { return row >= first_row && row < end_row; }

  int first_row = 0;
  int end_row = 0;
  int64_t stride = 0;
  int64_t bytes = 0;
  // [chunk][stride]: a kernel takes the same chunk of several rows at once.
  Chunk* chunks = nullptr;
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
  RoundedRows<ByteChunk> bytes;
  RoundedRows<WordChunk> words;
};

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_ROUNDED_INPUT_H_
