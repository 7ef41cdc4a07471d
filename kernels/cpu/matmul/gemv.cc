#include "kernels/cpu/matmul/gemv.h"

#include <algorithm>
#include <bit>
#include <type_traits>

#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/matmul/gemv.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/dot_product-inl.h"
#include "kernels/cpu/matmul/panel-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

// How far ahead of a product its weights are requested from memory.
constexpr int kPrefetchBytes = 3072;
// The weights that are multiplied by every tile before moving on; they should
// stay in the second-level cache meanwhile.
constexpr int64_t kBandBytes = 128 << 10;

int LanesKernel() { return kLanes; }

// A tile must hold a pair of rows. Without the dot product instruction, a row
// can need twice the registers.
template <bool kDotProduct>
constexpr int kTileRows = std::max(2, WidestTile(kDotProduct ? 8 : 4, 4));

// Four activations, in every lane.
using ByteQuad = Ints;
struct WordQuad {
  Shorts even, odd;
};

HWY_INLINE ByteQuad QuadOf(const ByteChunk& chunk, int quad) {
  return SplatQuad(chunk.codes + 4 * quad);
}

HWY_INLINE WordQuad QuadOf(const WordChunk& chunk, int quad) {
  return {hn::BitCast(kI16, SplatQuad(chunk.codes + 4 * quad)),
          hn::BitCast(kI16, SplatQuad(chunk.codes + 4 * quad + 2))};
}

// A running product of levels with one form of activations, with or without
// the dot product instruction. Add starts anew if `first`.
template <typename Chunk, bool kDotProduct>
struct Dot;

template <>
struct Dot<ByteChunk, false> {
  HWY_INLINE void Add(bool first, Bytes levels, ByteQuad quad) {
    Accumulate(first, MultiplyBytePairs(levels, quad), sum);
  }
  HWY_INLINE Ints Total() const { return AddShortPairs(sum); }

  Shorts sum;
};

template <>
struct Dot<ByteChunk, true> {
  HWY_INLINE void Add(bool first, Bytes levels, ByteQuad quad) {
    if (first) sum = hn::Zero(kI32);
    AddDotProduct(levels, quad, sum);
  }
  HWY_INLINE Ints Total() const { return sum; }

  Ints sum;
};

template <>
struct Dot<WordChunk, false> {
  HWY_INLINE void Add(bool first, Bytes levels, WordQuad quad) {
    const auto pairs = hn::BitCast(kU16, levels);
    const Shorts even = hn::BitCast(kI16, pairs & hn::Set(kU16, 0xff));
    const Shorts odd = hn::BitCast(kI16, hn::ShiftRight<8>(pairs));
    Accumulate(first, MultiplyShortPairs(even, quad.even), sum);
    Accumulate(false, MultiplyShortPairs(odd, quad.odd), sum);
  }
  HWY_INLINE Ints Total() const { return sum; }

  Ints sum;
};

// Multiplies chunks of a panel by those of some rows. See WithLayoutOf for
// kType.
template <TensorType kType, typename Chunk, bool kDotProduct>
class PanelKernel {
 public:
  using Slice = RoundedRows<Chunk>::Slice;

  explicit PanelKernel(const CodeFormat& codes) : codes_(codes) {}

  // Adds the products of a slice's first `chunks` chunks, for kRows rows.
  template <int kRows>
  HWY_NOINLINE void AddSlice(const std::byte* weights, int chunks,
                             const Slice* rows,
                             PanelRow* __restrict sums) const {
    for (int first = 0; first < chunks; first += kFormat.run_chunks) {
      const auto* const scales = reinterpret_cast<const Half*>(weights);
      weights += kFormat.scale_bytes * kPanelRows;
      PSA_NO_UNROLL for (int chunk = 0; chunk < kFormat.run_chunks; ++chunk) {
        PrefetchChunk(weights + kPrefetchBytes);
        PSA_UNROLL for (int group = 0; group < kFormat.chunk_groups; ++group)
            AddGroup<kRows>(scales, weights, chunk, group,
                            *rows + first + chunk, sums);
        weights += kChunkBytes;
      }
    }
  }

  // Adds the products of one row's residuals in a slice.
  HWY_NOINLINE void AddResiduals(const std::byte* weights, uint32_t outliers,
                                 const Chunk* residual,
                                 PanelRow* __restrict sums) const {
    for (; outliers != 0; outliers &= outliers - 1, ++residual) {
      const unsigned index = std::countr_zero(outliers);
      const int chunk = index % kFormat.run_chunks;
      const std::byte* const run =
          weights + index / kFormat.run_chunks * kRunBytes;
      PSA_UNROLL for (int group = 0; group < kFormat.chunk_groups; ++group) {
        AddGroup<1>(
            reinterpret_cast<const Half*>(run),
            run + kFormat.scale_bytes * kPanelRows + chunk * kChunkBytes, chunk,
            group, residual, sums);
      }
    }
  }

  static constexpr int SliceBytes() {
    return kSliceChunks / kFormat.run_chunks * kRunBytes;
  }

 private:
  static constexpr PanelFormat kFormat{kType};
  static constexpr int kChunkBytes = kFormat.chunk_bytes * kPanelRows;
  static constexpr int kRunBytes =
      kFormat.scale_bytes * kPanelRows + kFormat.run_chunks * kChunkBytes;
  static constexpr int kGroupQuads = kFormat.codes.group_size / 4;
  // How many quads' products can be added before a Dot might overflow.
  static constexpr int kQuadsPerDot =
      kDotProduct || std::is_same_v<Chunk, WordChunk>
          ? kGroupQuads
          : std::min(kGroupQuads, 128 >> kFormat.codes.level_bits());

  static HWY_INLINE void PrefetchChunk(const std::byte* weights) {
    PSA_UNROLL for (int at = 0;
                    at < kChunkBytes + kFormat.scale_bytes * kPanelRows;
                    at += kCacheLine) PrefetchNear(weights + at);
  }

  // `index` counts the chunk within its run. Row r's chunk is kSliceChunks * r
  // after `inputs`.
  template <int kRows>
  HWY_INLINE void AddGroup(const Half* scales, const std::byte* chunk,
                           int index, int group, const Chunk* inputs,
                           PanelRow* sums) const {
    constexpr int kFactorBytes = kFormat.factor_bytes * kPanelRows;
    const std::byte* const planes = chunk + kFormat.chunk_groups * kFactorBytes;
    Ints totals[kRows][kPanelVectors];
    PSA_UNROLL for (int first = 0; first < kGroupQuads; first += kQuadsPerDot) {
      Dot<Chunk, kDotProduct> dots[kRows][kPanelVectors];
      PSA_UNROLL for (int i = 0; i < kQuadsPerDot; ++i) {
        const int quad = group * kGroupQuads + first + i;
        Bytes levels[kPanelVectors];
        PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) levels[v] =
            Levels<kType>::Quad(planes + v * kVectorBytes, quad, codes_.table);
        PSA_UNROLL for (int r = 0; r < kRows; ++r) {
          const auto codes = QuadOf(inputs[r * kSliceChunks], quad);
          PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) dots[r][v].Add(
              i == 0, levels[v], codes);
        }
      }
      PSA_UNROLL for (int r = 0; r < kRows; ++r) {
        PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v)
            Accumulate(first == 0, dots[r][v].Total(), totals[r][v]);
      }
    }
    PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
      // A weight is scale * level + offset.
      Floats scale, offset;
      Levels<kType>::Factors(scales, chunk + group * kFactorBytes, index,
                             v * kLanes, scale, offset);
      if constexpr (!kFormat.codes.has_offset) {
        offset = scale * Splat(kFormat.codes.uses_table ? -codes_.zero
                                                        : -kFormat.codes.zero);
      }
      PSA_UNROLL for (int r = 0; r < kRows; ++r) {
        const ChunkScale& input = inputs[r * kSliceChunks].scale;
        const float sum =
            kFormat.chunk_groups == 1 ? input.sum : input.half_sums[group];
        sums[r][v] = hn::MulAdd(hn::ConvertTo(kF32, totals[r][v]) * scale,
                                Splat(input.unit),
                                hn::MulAdd(offset, Splat(sum), sums[r][v]));
      }
    }
  }

  const CodeFormat& codes_;
};

// Some panels of a product.
struct Band {
  const PackedMatrix& matrix;
  int begin;
  int end;
  const Rows& input;
  const RoundedInput& rounded;
  const Rows& output;
};

// Stores the sums of the rows from `first` on.
HWY_NOINLINE void StorePanel(const Band& band, int panel, int first,
                             bool paired, std::span<const PanelRow> sums) {
  const int step = paired ? 2 : 1;
  for (int r = 0; r < std::ssize(sums); r += step) {
    PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
      const Floats sum = paired ? sums[r][v] + sums[r + 1][v] : sums[r][v];
      StoreColumns(sum * Splat(band.matrix.codes->unit), band.output,
                   (first + r) / step, panel * kPanelRows + v * kLanes);
    }
  }
}

// Takes the rows from `first` on: kRows at a time, and the rest in ever
// narrower tiles. A pair of rows is always in one tile.
template <TensorType kType, bool kDotProduct, typename Chunk,
          int kRows = kTileRows<kDotProduct>>
void MultiplyRounded(const Band& band, const RoundedRows<Chunk>& rows,
                     int first) {
  const PanelKernel<kType, Chunk, kDotProduct> kernel(*band.matrix.codes);
  const int columns = band.matrix.columns;
  for (; first + kRows <= rows.count; first += kRows) {
    for (int panel = band.begin; panel < band.end; ++panel) {
      PanelRow sums[kRows];
      PSA_UNROLL for (PanelRow& row : sums) {
        PSA_UNROLL for (Floats& sum : row) sum = hn::Zero(kF32);
      }
      const std::byte* weights = band.matrix.panel(panel);
      for (int column = 0; column < columns;
           column += kSliceColumns, weights += kernel.SliceBytes()) {
        const int64_t at = rows.At(column) + first;
        kernel.template AddSlice<kRows>(
            weights, std::min(kSliceColumns, columns - column) / kChunkColumns,
            rows.slices + at, sums);
        if constexpr (RoundedRows<Chunk>::kHasResiduals) {
          for (int r = 0; r < kRows && !rows.paired; ++r) {
            kernel.AddResiduals(weights, rows.outliers[at + r],
                                rows.residuals[at + r], sums + r);
          }
        }
      }
      StorePanel(band, panel, first, rows.paired, sums);
    }
  }
  if constexpr (kRows > 1)
    MultiplyRounded<kType, kDotProduct, Chunk, kRows / 2>(band, rows, first);
}

template <TensorType kType, bool kDotProduct = kMayHaveDotProduct>
void MultiplyQuantized(const Band& band) {
  if constexpr (kDotProduct) {
    if (!band.matrix.dot_product) return MultiplyQuantized<kType, false>(band);
  }
  const RoundedInput& rounded = band.rounded;
  if constexpr (NeedsWords(FormatOf(kType), kDotProduct)) {
    MultiplyRounded<kType, false>(band, rounded.words, 0);
  } else {
    MultiplyRounded<kType, kDotProduct>(band, rounded.decode, 0);
  }
}

template <typename Weight, int kRows = WidestTile(8, 4)>
HWY_NOINLINE void MultiplyFloat(const Band& band, int first = 0) {
  for (; first + kRows <= band.input.count; first += kRows) {
    const float* inputs = band.input.row(first);
    const int64_t width = band.input.width;
    for (int panel = band.begin; panel < band.end; ++panel) {
      const auto* weights =
          reinterpret_cast<const Weight*>(band.matrix.panel(panel));
      Floats sums[kRows][kPanelVectors];
      PSA_UNROLL for (auto& row : sums) {
        PSA_UNROLL for (Floats& sum : row) sum = hn::Zero(kF32);
      }
      for (int column = 0; column < width; ++column, weights += kPanelRows) {
        PrefetchNear(reinterpret_cast<const std::byte*>(weights) +
                     kPrefetchBytes);
        PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
          const Floats weight = LoadFloats(weights + v * kLanes);
          PSA_UNROLL for (int r = 0; r < kRows; ++r) {
            sums[r][v] = hn::MulAdd(weight, Splat(inputs[r * width + column]),
                                    sums[r][v]);
          }
        }
      }
      PSA_UNROLL for (int r = 0; r < kRows; ++r) {
        PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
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
    default:
      return WithLayoutOf(band.matrix.type, [&]<TensorType kType>() HWY_ATTR {
        MultiplyQuantized<kType>(band);
      });
  }
}

void GemvKernel(const PackedMatrix& matrix, int begin, int end,
                const Rows& input, const RoundedInput& rounded,
                const Rows& output) {
  const int band = std::max<int64_t>(1, kBandBytes / matrix.panel_bytes);
  for (int first = begin; first < end; first += band) {
    MultiplyBand(
        {matrix, first, std::min(first + band, end), input, rounded, output});
  }
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(DotProductName);
HWY_EXPORT(LanesKernel);
HWY_EXPORT(GemvKernel);

int VectorLanes() { return HWY_DYNAMIC_DISPATCH(LanesKernel)(); }

const char* DotProductInstruction() {
  return HWY_DYNAMIC_DISPATCH(DotProductName)();
}

void Gemv(const PackedMatrix& matrix, int begin, int end, const Rows& input,
          const RoundedInput& rounded, const Rows& output) {
  HWY_DYNAMIC_DISPATCH(GemvKernel)
  (matrix, begin, end, input, rounded, output);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
