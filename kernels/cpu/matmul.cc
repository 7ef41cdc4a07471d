#include "kernels/cpu/matmul.h"

#include <algorithm>

#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/matmul.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::cpu::HWY_NAMESPACE {
namespace {

constexpr int kLargestCode = 127;
constexpr int kChunkVectors = kChunkColumns / kLanes;
// The most planes, or rows, that share one pass over a panel.
constexpr int kWidestTile = kManyRegisters ? 8 : kLanes == 8 ? 4 : 2;
// How far ahead of a product its weights are requested from memory.
constexpr int kPrefetchBytes = 4096;
// The weights that are multiplied by every tile before moving on; they should
// stay in the second-level cache meanwhile.
constexpr int64_t kBandBytes = 128 << 10;

int LanesKernel() { return kLanes; }

// Leaves in `values` what the rounding lost.
HWY_INLINE void RoundChunk(Floats (&values)[kChunkVectors],
                           ActivationChunk& chunk) {
  Floats reach = Splat(1e-30f);
  PSA_UNROLL for (const Floats& value : values) reach =
      hn::Max(reach, hn::Abs(value));
  const Floats largest = hn::MaxOfLanes(kF32, reach);
  const Floats scale = largest * Splat(1.0f / kLargestCode);
  const Floats per_scale = Splat(kLargestCode) / largest;
  Floats half_sums[2] = {hn::Zero(kF32), hn::Zero(kF32)};
  PSA_UNROLL for (int i = 0; i < kChunkVectors; ++i) {
    const Floats rounded = scale * StoreRoundedBytes(values[i], per_scale,
                                                     chunk.codes + i * kLanes);
    half_sums[2 * i / kChunkVectors] += rounded;
    values[i] -= rounded;
  }
  chunk.scale = hn::GetLane(scale);
  chunk.half_sums[0] = SumLanes(half_sums[0]);
  chunk.half_sums[1] = SumLanes(half_sums[1]);
  chunk.sum = chunk.half_sums[0] + chunk.half_sums[1];
}

void RoundRowKernel(const Rows& input, int row, const RoundedInput& rounded) {
  ActivationChunk* chunk =
      rounded.chunks + row + std::min(row, rounded.precise_rows);
  for (int column = 0; column < input.width;
       column += kChunkColumns, chunk += rounded.stride) {
    Floats values[kChunkVectors];
    PSA_UNROLL for (int i = 0; i < kChunkVectors; ++i) {
      values[i] = LoadFloats(input.row(row) + column + i * kLanes);
    }
    RoundChunk(values, chunk[0]);
    if (row < rounded.precise_rows) RoundChunk(values, chunk[1]);
  }
}

// The last panel may reach past the output's row.
HWY_INLINE void StoreColumns(Floats sums, const Rows& output, int row,
                             int column) {
  if (HWY_LIKELY(column + kLanes <= output.width)) {
    StoreFloats(sums, output.row(row) + column);
  } else if (column < output.width) {
    hn::BlendedStore(sums, hn::FirstN(kF32, output.width - column), kF32,
                     output.row(row) + column);
  }
}

// The integer product of one type's codes with activations.
//
// The byte multiply sums into 16 bits, which 8-bit levels would overflow. Those
// are taken as two 4-bit digits, one after the other.
template <TensorType kType>
struct Codes {
  static constexpr PanelFormat kFormat{kType};
  static constexpr int kDigits =
      kFormat.codes.bits == 8 || kFormat.codes.uses_table ? 2 : 1;
  static constexpr int kDigitBits = kDigits == 2 ? 4 : kFormat.codes.bits;
  static constexpr int kGroupQuads = kFormat.codes.group_size / 4;
  // How many quads' products can be added before 16 bits might overflow.
  static constexpr int kQuadsPerSum = std::min(kGroupQuads, 128 >> kDigitBits);

  static HWY_INLINE Bytes Plane(const std::byte* plane, int bits, int quad) {
    return BitField(plane + quad * bits / 8 * kVectorBytes, quad * bits % 8,
                    bits);
  }

  static HWY_INLINE Bytes Digit(const std::byte* planes, int quad, int digit) {
    const Bytes low = Plane(planes, kFormat.low_bits, quad);
    if constexpr (kFormat.codes.uses_table) {
      const Bytes table = hn::LoadDup128(kU8, kLevelTable.data());
      return hn::TableLookupBytes(
          digit == 0 ? table & hn::Set(kU8, 15) : hn::ShiftRight<4>(table),
          low);
    } else if constexpr (kFormat.high_bits == 0) {
      return low;
    } else {
      const Bytes high = Plane(planes + kFormat.low_bits * kVectorBytes,
                               kFormat.high_bits, quad);
      if constexpr (kDigits == 2) return digit == 0 ? low : high;
      return low | hn::BitCast(kU8, hn::ShiftLeft<kFormat.low_bits>(
                                        hn::BitCast(kU32, high)));
    }
  }

  static HWY_INLINE Floats Dot(const Bytes (&digits)[kGroupQuads],
                               const int8_t* activations) {
    Ints total = hn::Zero(kI32);
    PSA_UNROLL for (int first = 0; first < kGroupQuads; first += kQuadsPerSum) {
      Shorts sum = hn::Zero(kI16);
      PSA_UNROLL for (int quad = first; quad < first + kQuadsPerSum; ++quad) {
        sum +=
            MultiplyBytePairs(digits[quad], SplatQuad(activations + 4 * quad));
      }
      total += AddShortPairs(sum);
    }
    return hn::ConvertTo(kF32, total);
  }

  // Adds one group of a chunk, whose weights are scale * level + offset.
  template <int kPlanes>
  static HWY_INLINE void AddGroup(const std::byte* planes, int group,
                                  Floats scale, Floats offset,
                                  const ActivationChunk* chunks,
                                  Floats (&sums)[kPlanes]) {
    PSA_UNROLL for (int digit = 0; digit < kDigits; ++digit) {
      Bytes digits[kGroupQuads];
      PSA_UNROLL for (int quad = 0; quad < kGroupQuads; ++quad) {
        digits[quad] = Digit(planes, group * kGroupQuads + quad, digit);
      }
      const Floats digit_scale = digit == 0 ? scale : scale * Splat(16);
      PSA_UNROLL for (int p = 0; p < kPlanes; ++p) {
        const ActivationChunk& chunk = chunks[p];
        Floats term =
            Dot(digits, chunk.codes + 4 * group * kGroupQuads) * digit_scale;
        if (digit == 0) {
          const float sum =
              kFormat.chunk_groups == 1 ? chunk.sum : chunk.half_sums[group];
          sums[p] = hn::MulAdd(offset, Splat(sum), sums[p]);
        }
        sums[p] = hn::MulAdd(term, Splat(chunk.scale), sums[p]);
      }
    }
  }
};

// Multiplies a panel by kPlanes planes.
template <TensorType kType, int kPlanes>
HWY_INLINE void MultiplyPlanes(const std::byte* weights, int columns,
                               const ActivationChunk* chunks, int stride,
                               Floats (&sums)[kPlanes]) {
  constexpr PanelFormat kFormat(kType);
  PSA_UNROLL for (Floats& sum : sums) sum = hn::Zero(kF32);
  for (int column = 0; column < columns;
       column += kFormat.run_chunks * kChunkColumns) {
    const auto* scales = reinterpret_cast<const Half*>(weights);
    const Floats run_scale = LoadFloats(scales);
    const Floats run_offset = kFormat.codes.has_offset
                                  ? LoadFloats(scales + kLanes)
                                  : run_scale * Splat(-kFormat.codes.zero);
    weights += kFormat.scale_bytes * kLanes;
    _Pragma("nounroll") for (int chunk = 0; chunk < kFormat.run_chunks;
                             ++chunk) {
      PSA_UNROLL for (int at = 0;
                      at < (kFormat.chunk_bytes + kFormat.scale_bytes) * kLanes;
                      at += kCacheLine) {
        Prefetch(weights + kPrefetchBytes + at);
      }
      const std::byte* planes =
          weights + kFormat.chunk_groups * kFormat.factor_bytes * kLanes;
      PSA_UNROLL for (int group = 0; group < kFormat.chunk_groups; ++group) {
        Floats scale = run_scale;
        Floats offset = run_offset;
        if constexpr (kFormat.codes.has_group_factors) {
          const auto* factors = reinterpret_cast<const int8_t*>(weights) +
                                group * kFormat.factor_bytes * kLanes;
          scale *= LoadFloats(factors);
          offset *=
              LoadFloats(kFormat.codes.has_offset ? factors + kLanes : factors);
        }
        Codes<kType>::AddGroup(planes, group, scale, offset, chunks, sums);
      }
      weights += kFormat.chunk_bytes * kLanes;
      chunks += stride;
    }
  }
}

// Some panels of a product.
struct Band {
  const PackedMatrix& matrix;
  int begin;
  int end;
  const Rows& input;
  const RoundedInput& rounded;
  const Rows& output;
};

// Takes the planes from `first` on: kPlanes at a time, and the rest in ever
// narrower tiles. Tiles start on even planes, so none splits a precise row.
template <TensorType kType, int kPlanes = kWidestTile>
HWY_NOINLINE void MultiplyQuantized(const Band& band, int first = 0) {
  const RoundedInput& rounded = band.rounded;
  for (; first + kPlanes <= rounded.planes(band.input.count);
       first += kPlanes) {
    for (int panel = band.begin; panel < band.end; ++panel) {
      Floats sums[kPlanes];
      MultiplyPlanes<kType>(band.matrix.panel(panel), band.matrix.columns,
                            rounded.chunks + first, rounded.stride, sums);
      PSA_UNROLL for (int p = 0; p < kPlanes; ++p) {
        const int plane = first + p;
        if (plane >= 2 * rounded.precise_rows) {
          StoreColumns(sums[p], band.output, plane - rounded.precise_rows,
                       panel * kLanes);
        } else if (p % 2 == 1) {
          StoreColumns(sums[p & ~1] + sums[p], band.output, plane / 2,
                       panel * kLanes);
        }
      }
    }
  }
  if constexpr (kPlanes > 1) MultiplyQuantized<kType, kPlanes / 2>(band, first);
}

template <typename Weight, int kRows = kWidestTile>
HWY_NOINLINE void MultiplyFloat(const Band& band, int first = 0) {
  constexpr int kPanelRows = kFloatPanelVectors * kLanes;
  for (; first + kRows <= band.input.count; first += kRows) {
    const float* inputs = band.input.row(first);
    const int64_t width = band.input.width;
    for (int panel = band.begin; panel < band.end; ++panel) {
      const auto* weights =
          reinterpret_cast<const Weight*>(band.matrix.panel(panel));
      Floats sums[kRows][kFloatPanelVectors];
      PSA_UNROLL for (auto& row : sums) {
        PSA_UNROLL for (Floats& sum : row) sum = hn::Zero(kF32);
      }
      for (int column = 0; column < width; ++column, weights += kPanelRows) {
        Prefetch(reinterpret_cast<const std::byte*>(weights) + kPrefetchBytes);
        PSA_UNROLL for (int v = 0; v < kFloatPanelVectors; ++v) {
          const Floats weight = LoadFloats(weights + v * kLanes);
          PSA_UNROLL for (int r = 0; r < kRows; ++r) {
            sums[r][v] = hn::MulAdd(weight, Splat(inputs[r * width + column]),
                                    sums[r][v]);
          }
        }
      }
      PSA_UNROLL for (int r = 0; r < kRows; ++r) {
        PSA_UNROLL for (int v = 0; v < kFloatPanelVectors; ++v) {
          StoreColumns(sums[r][v], band.output, first + r,
                       panel * kPanelRows + v * kLanes);
        }
      }
    }
  }
  if constexpr (kRows > 1) MultiplyFloat<Weight, kRows / 2>(band, first);
}

void MultiplyBand(const Band& band) {
  using enum TensorType;
  switch (band.matrix.type) {
    case kF32:
      return MultiplyFloat<float>(band);
    case kF16:
      return MultiplyFloat<Half>(band);
    case kBF16:
      return MultiplyFloat<hwy::bfloat16_t>(band);
    case kQ4_0:
      return MultiplyQuantized<kQ4_0>(band);
    case kQ4_1:
      return MultiplyQuantized<kQ4_1>(band);
    case kQ5_0:
      return MultiplyQuantized<kQ5_0>(band);
    case kQ5_1:
      return MultiplyQuantized<kQ5_1>(band);
    case kQ8_0:
      return MultiplyQuantized<kQ8_0>(band);
    case kQ2_K:
      return MultiplyQuantized<kQ2_K>(band);
    case kQ3_K:
      return MultiplyQuantized<kQ3_K>(band);
    case kQ4_K:
      return MultiplyQuantized<kQ4_K>(band);
    case kQ5_K:
      return MultiplyQuantized<kQ5_K>(band);
    case kQ6_K:
      return MultiplyQuantized<kQ6_K>(band);
    case kIQ4_NL:
      return MultiplyQuantized<kIQ4_NL>(band);
    case kIQ4_XS:
      return MultiplyQuantized<kIQ4_XS>(band);
  }
}

void MultiplyPanelsKernel(const PackedMatrix& matrix, int begin, int end,
                          const Rows& input, const RoundedInput& rounded,
                          const Rows& output) {
  const int band = std::max<int64_t>(1, kBandBytes / matrix.panel_bytes);
  for (int first = begin; first < end; first += band) {
    MultiplyBand(
        {matrix, first, std::min(first + band, end), input, rounded, output});
  }
}

}  // namespace
}  // namespace psa::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::cpu {

HWY_EXPORT(LanesKernel);
HWY_EXPORT(RoundRowKernel);
HWY_EXPORT(MultiplyPanelsKernel);

int VectorLanes() { return HWY_DYNAMIC_DISPATCH(LanesKernel)(); }

void RoundRow(const Rows& input, int row, const RoundedInput& rounded) {
  HWY_DYNAMIC_DISPATCH(RoundRowKernel)(input, row, rounded);
}

void MultiplyPanels(const PackedMatrix& matrix, int begin, int end,
                    const Rows& input, const RoundedInput& rounded,
                    const Rows& output) {
  HWY_DYNAMIC_DISPATCH(MultiplyPanelsKernel)(matrix, begin, end, input, rounded,
                                             output);
}

}  // namespace psa::cpu
#endif  // HWY_ONCE
