// Products with packed matrices, on one thread.

#ifndef PSA_KERNELS_CPU_MATMUL_H_
#define PSA_KERNELS_CPU_MATMUL_H_

#include "kernels/backend.h"
#include "kernels/cpu/packed_matrix.h"
#include "kernels/cpu/rounded_input.h"

namespace psa::kernels::cpu {

// The floats in a vector of the instruction set in use.
int VectorLanes();

// Such as "VNNI"; null if the processor has none.
const char* DotProductInstruction();

// Computes the output's columns that panels [begin, end) stand for. `rounded`
// is needed only for a quantised matrix.
void MultiplyPanels(const PackedMatrix& matrix, int begin, int end,
                    const Rows& input, const RoundedInput& rounded,
                    const Rows& output);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_MATMUL_H_
