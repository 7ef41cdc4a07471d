// Products that read a packed matrix as it lies, on one thread. They suit the
// few rows of a decode step.

#ifndef PSA_KERNELS_CPU_MATMUL_GEMV_H_
#define PSA_KERNELS_CPU_MATMUL_GEMV_H_

#include "kernels/backend.h"
#include "kernels/cpu/matmul/packed_matrix.h"
#include "kernels/cpu/matmul/rounded_input.h"

namespace psa::kernels::cpu {

// The floats in a vector of the instruction set in use.
int VectorLanes();

// Such as "VNNI"; null if the processor has none.
const char* DotProductInstruction();

// Computes the output's columns that panels [begin, end) stand for. With a
// quantised matrix, it leaves the rows of `rounded.prefill` to Gemm.
void Gemv(const PackedMatrix& matrix, int begin, int end, const Rows& input,
          const RoundedInput& rounded, const Rows& output);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_MATMUL_GEMV_H_
