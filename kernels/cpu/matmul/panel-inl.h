// Reads the panels of packed_matrix.h, for both kinds of product.

#if defined(PSA_KERNELS_CPU_MATMUL_PANEL_INL_H_) == defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_MATMUL_PANEL_INL_H_
#undef PSA_KERNELS_CPU_MATMUL_PANEL_INL_H_
#else
#define PSA_KERNELS_CPU_MATMUL_PANEL_INL_H_
#endif

#include "kernels/cpu/matmul/packed_matrix.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

inline constexpr int kPanelRows = kPanelVectors * kLanes;
inline constexpr int kPanelVectorBytes = kPanelVectors * kVectorBytes;

// The sums of one row of the input with each row of a panel.
using PanelRow = Floats[kPanelVectors];

// The most input rows that share one pass over a panel, given what fits 32
// registers and 16. Emulated vectors gain little, and are slow to compile.
constexpr int WidestTile(int with_many_registers, int with_few) {
  if (HWY_TARGET == HWY_EMU128) return 1;
  return kManyRegisters ? with_many_registers : with_few;
}

// The last panel may reach past the output's row.
HWY_INLINE void StoreColumns(Floats sums, const Rows& output, int row,
                             int column) {
  StoreFirst(sums, output.width - column, output.row(row) + column);
}

// Reads one type's levels: a byte for each of four columns, in each lane.
template <TensorType kType>
struct Levels {
  static constexpr PanelFormat kFormat{kType};

  static HWY_INLINE Bytes Plane(const std::byte* plane, int bits, int quad) {
    return BitField(plane + quad * bits / 8 * kPanelVectorBytes,
                    quad * bits % 8, bits);
  }

  static HWY_INLINE Bytes Quad(const std::byte* planes, int quad,
                               const LevelTable& table) {
    Bytes codes = Plane(planes, kFormat.low_bits, quad);
    if constexpr (kFormat.high_bits > 0) {
      const Bytes high = Plane(planes + kFormat.low_bits * kPanelVectorBytes,
                               kFormat.high_bits, quad);
      codes = codes | hn::BitCast(kU8, hn::ShiftLeft<kFormat.low_bits>(
                                           hn::BitCast(kU32, high)));
    }
    if constexpr (!kFormat.codes.uses_table) return codes;
    return hn::TableLookupBytes(hn::LoadDup128(kU8, table.data()), codes);
  }

  // Of the panel's rows from `first` on.
  static HWY_INLINE Floats Scales(const Half* scales, int first) {
    if constexpr (!kFormat.codes.exponent_scale)
      return LoadFloats(scales + first);
    const hn::Rebind<uint8_t, decltype(kF32)> bytes;
    const auto exponents =
        hn::LoadU(bytes, reinterpret_cast<const uint8_t*>(scales) + first);
    return hn::BitCast(kF32, hn::ShiftLeft<23>(hn::PromoteTo(kI32, exponents)));
  }

  // A group's scale, and its offset if it has one. `chunk` counts within the
  // run.
  static HWY_INLINE void Factors(const Half* scales, const std::byte* group,
                                 int chunk, int first, Floats& scale,
                                 Floats& offset) {
    const auto* const factors = reinterpret_cast<const int8_t*>(group) + first;
    scale = Scales(scales, first);
    if constexpr (kFormat.codes.has_offset)
      offset = LoadFloats(scales + kPanelRows + first);
    if constexpr (kFormat.six_bit_factors) {
      const hn::Rebind<uint8_t, decltype(kF32)> bytes;
      const Ints low = hn::PromoteTo(
          kI32, hn::LoadU(bytes, reinterpret_cast<const uint8_t*>(factors)));
      const Ints high = hn::LoadU(
          kI32,
          reinterpret_cast<const int32_t*>(scales + 2 * kPanelRows) + first);
      scale *= hn::ConvertTo(kF32, hn::ShiftRight<2>(low));
      offset *= hn::ConvertTo(
          kF32, (low & hn::Set(kI32, 3)) |
                    (hn::ShiftLeft<2>(hn::ShiftRightSame(high, 4 * chunk)) &
                     hn::Set(kI32, 60)));
    } else if constexpr (kFormat.codes.has_group_factors) {
      scale *= LoadFloats(factors);
      if constexpr (kFormat.codes.has_offset)
        offset *= LoadFloats(factors + kPanelRows);
    }
  }
};

// Calls `use` with the type whose kernels serve the quantised `type`. That has
// the same layout and levels no narrower, but may have another table.
template <typename Use>
HWY_INLINE void WithLayoutOf(TensorType type, Use use) {
  using enum TensorType;
  switch (type) {
    case kQ4_0:
      return use.template operator()<kQ4_0>();
    case kQ4_1:
      return use.template operator()<kQ4_1>();
    case kQ5_0:
      return use.template operator()<kQ5_0>();
    case kQ5_1:
      return use.template operator()<kQ5_1>();
    case kQ8_0:
      return use.template operator()<kQ8_0>();
    case kQ2_K:
      return use.template operator()<kQ2_K>();
    case kQ3_K:
      return use.template operator()<kQ3_K>();
    case kQ4_K:
      return use.template operator()<kQ4_K>();
    case kQ5_K:
      return use.template operator()<kQ5_K>();
    case kQ6_K:
      return use.template operator()<kQ6_K>();
    case kIQ4_NL:
      return use.template operator()<kIQ4_NL>();
    case kIQ4_XS:
      return use.template operator()<kIQ4_XS>();
    case kIQ1_S:
    case kIQ1_M:
    case kIQ2_XXS:
    case kIQ2_XS:
    case kIQ2_S:
      return use.template operator()<kIQ2_S>();
    case kIQ3_XXS:
    case kIQ3_S:
      return use.template operator()<kIQ3_XXS>();
    case kMXFP4:
      return use.template operator()<kMXFP4>();
    case kF32:
    case kF16:
    case kBF16:
      break;
  }
}

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_MATMUL_PANEL_INL_H_
