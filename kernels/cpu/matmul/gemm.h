// Products of a quantised matrix with the many rows of a prefill, on one
// thread. A panel is unpacked once for all the rows.

#ifndef PSA_KERNELS_CPU_MATMUL_GEMM_H_
#define PSA_KERNELS_CPU_MATMUL_GEMM_H_

#include "kernels/backend.h"
#include "kernels/cpu/matmul/packed_matrix.h"
#include "kernels/cpu/matmul/rounded_input.h"

namespace psa::kernels::cpu {

// For each of `rows`, computes the output's columns that panels [begin, end)
// stand for. No bit of a row's result depends on the other rows. Needs
// matrix.takes_bytes().
void Gemm(const PackedMatrix& matrix, int begin, int end,
          const RoundedRows<ByteChunk>& rows, const Rows& output);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_MATMUL_GEMM_H_
