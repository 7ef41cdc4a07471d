// Products with packed matrices, on one thread.

#ifndef PSA_KERNELS_CPU_MATMUL_H_
#define PSA_KERNELS_CPU_MATMUL_H_

#include <cstdint>

#include "kernels/backend.h"
#include "kernels/cpu/packed_matrix.h"

namespace psa::cpu {

// The floats in a vector of the instruction set in use.
int VectorLanes();

// 32 activations, each about scale * code.
struct ActivationChunk {
  int8_t codes[kChunkColumns];
  float scale;
  // Of scale * code: over the chunk, and over each half of it.
  float sum;
  float half_sums[2];
};

// A product's input, rounded to 8 bits. A row becomes one "plane" of chunks. A
// precise row becomes two, the second holding what the first rounded away;
// those rows come first.
struct RoundedInput {
  int planes(int rows) const { return rows + precise_rows; }
  // The planes of a chunk lie together, for a kernel takes several at once. An
  // odd stride spreads successive chunks over the cache's sets.
  static int StrideFor(int planes) { return planes | 1; }

  int precise_rows = 0;
  // [chunk][stride]
  ActivationChunk* chunks = nullptr;
  int stride = 0;
};

void RoundRow(const Rows& input, int row, const RoundedInput& rounded);

// Computes the output's columns that panels [begin, end) stand for. `rounded`
// is needed only for a quantised matrix.
void MultiplyPanels(const PackedMatrix& matrix, int begin, int end,
                    const Rows& input, const RoundedInput& rounded,
                    const Rows& output);

}  // namespace psa::cpu

#endif  // PSA_KERNELS_CPU_MATMUL_H_
