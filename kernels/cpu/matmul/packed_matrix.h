// Weights, rearranged at load time so that each vector lane works on a row of
// its own and a product needs no sums across lanes. No weight changes its value
// and quantised ones stay quantised.
//
// A panel is kPanelVectors * `lanes` rows; a matrix is its panels one after
// another, the last padded with zeros. A "vector" below has one entry for each
// row of the panel.
//
// A panel of a quantised type is, for each run:
//   a vector of scales, as halves or 8-bit exponents, and one of half offsets
//     if the type has them;
//   for each chunk of 32 columns:
//     for each group, if the type has group factors: a vector of int8 scales,
//       and one of int8 offsets if the type has them;
//     the codes' low plane, then their high plane.
// Q4_K and Q5_K have factors of 6 bits, and so stay as small as in the file: a
// group has one byte, its scale above its offset's two low bits, and the rest
// of the offsets follow the run's halves, as a vector of eight nibbles. A plane
// of b bits is b vectors of four bytes. Quad j, the columns 4j to 4j + 3, lies
// in vector j * b / 8, at bit j * b % 8 of its four bytes.
//
// A panel of a float type is a vector for each column.

#ifndef PSA_KERNELS_CPU_MATMUL_PACKED_MATRIX_H_
#define PSA_KERNELS_CPU_MATMUL_PACKED_MATRIX_H_

#include <bit>
#include <cstddef>
#include <cstdint>

#include "base/tensor.h"
#include "kernels/backend.h"
#include "kernels/weights/weight_codes.h"

namespace psa::kernels::cpu {

inline constexpr int kChunkColumns = 32;
// Every activation that is loaded serves this many vectors of weights.
inline constexpr int kPanelVectors = 2;

// Whether the levels are too wide for Gemv to multiply by bytes. Two such
// products can overflow 16 bits, and Arm's dot product takes no unsigned bytes
// beside signed.
constexpr bool NeedsWords(const CodeFormat& codes,
                          [[maybe_unused]] bool dot_product) {
#ifdef __x86_64__
  if (dot_product) return false;
#endif
  return codes.level_bits() == 8;
}

// Sizes are in bytes for each row of the panel.
struct PanelFormat {
  constexpr explicit PanelFormat(TensorType type)
      : codes(FormatOf(type)),
        run_chunks(InfoOf(type).run_weights / kChunkColumns),
        chunk_groups(kChunkColumns / codes.group_size),
        low_bits(std::bit_floor(static_cast<unsigned>(codes.bits))),
        high_bits(codes.bits - low_bits),
        six_bit_factors(type == TensorType::kQ4_K || type == TensorType::kQ5_K),
        scale_bytes(six_bit_factors        ? 8
                    : codes.exponent_scale ? 1
                                           : (codes.has_offset ? 4 : 2)),
        factor_bytes(six_bit_factors           ? 1
                     : codes.has_group_factors ? scale_bytes / 2
                                               : 0),
        chunk_bytes(chunk_groups * factor_bytes + 4 * codes.bits) {}

  CodeFormat codes;
  int run_chunks;
  int chunk_groups;
  int low_bits;
  int high_bits;
  bool six_bit_factors;
  int scale_bytes;
  // For one group.
  int factor_bytes;
  int chunk_bytes;
};

struct PackedMatrix : Matrix {
  // The shape of `tensor` when packed for vectors of `lanes` floats. The caller
  // sets `data` to bytes() of zeroed memory.
  PackedMatrix(const Tensor& tensor, int lanes);

  static const PackedMatrix& Of(const Product& product) {
    return *static_cast<const PackedMatrix*>(product.matrix);
  }

  int64_t bytes() const override { return panels * panel_bytes; }
  bool quantized() const { return codes->bits > 0; }
  // Whether Gemm can multiply it.
  bool takes_bytes() const {
    return quantized() && (dot_product || codes->level_bits() < 8);
  }
  std::byte* panel(int index) const { return data + index * panel_bytes; }

  TensorType type;
  const CodeFormat* codes;
  int rows;
  int columns;
  int panel_rows;
  int panels;
  int64_t panel_bytes;
  std::byte* data = nullptr;
  // Whether its products use the instruction of dot_product-inl.h.
  bool dot_product = false;
};

void PackPanel(const Tensor& tensor, int panel, const PackedMatrix& matrix);

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_MATMUL_PACKED_MATRIX_H_
