#include "kernels/cpu/matmul/gemv.h"

#include <algorithm>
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

template <typename Chunk>
constexpr int kWidestTile =
    WidestTile(4, std::is_same_v<Chunk, WordChunk> ? 4 : 2);

// A running product of levels with one form of activations, with or without
// the dot product instruction. Add starts anew if `first`.
template <typename Chunk, bool kDotProduct>
struct Dot;

template <>
struct Dot<BytePairChunk, false> {
  HWY_INLINE void Add(bool first, Bytes levels, const BytePairChunk& chunk,
                      int quad) {
    Accumulate(first,
               MultiplyBytePairs(levels, SplatQuad(chunk.coarse + 4 * quad)),
               coarse);
    Accumulate(first,
               MultiplyBytePairs(levels, SplatQuad(chunk.fine + 4 * quad)),
               fine);
  }
  HWY_INLINE Ints Total() const {
    return MultiplyShortPairs(coarse,
                              hn::Set(kI16, BytePairChunk::kFineSteps)) +
           AddShortPairs(fine);
  }

  Shorts coarse, fine;
};

template <>
struct Dot<BytePairChunk, true> {
  HWY_INLINE void Add(bool first, Bytes levels, const BytePairChunk& chunk,
                      int quad) {
    if (first) coarse = fine = hn::Zero(kI32);
    AddDotProduct(levels, SplatQuad(chunk.coarse + 4 * quad), coarse);
    AddDotProduct(levels, SplatQuad(chunk.fine + 4 * quad), fine);
  }
  HWY_INLINE Ints Total() const {
    return coarse * hn::Set(kI32, BytePairChunk::kFineSteps) + fine;
  }

  Ints coarse, fine;
};

template <>
struct Dot<WordChunk, false> {
  HWY_INLINE void Add(bool first, Bytes levels, const WordChunk& chunk,
                      int quad) {
    const auto pairs = hn::BitCast(kU16, levels);
    const auto times = [&](auto half, int at) HWY_ATTR {
      return MultiplyShortPairs(hn::BitCast(kI16, half),
                                hn::BitCast(kI16, SplatQuad(chunk.codes + at)));
    };
    Accumulate(first, times(pairs & hn::Set(kU16, 0xff), 4 * quad), sum);
    Accumulate(false, times(hn::ShiftRight<8>(pairs), 4 * quad + 2), sum);
  }
  HWY_INLINE Ints Total() const { return sum; }

  Ints sum;
};

// Multiplies a panel by kRows rows. See WithLayoutOf for kType.
template <TensorType kType, typename Chunk, bool kDotProduct, int kRows>
class PanelProduct {
 public:
  explicit PanelProduct(const CodeFormat& codes) : codes_(codes) {}

  HWY_INLINE void Run(const std::byte* weights, int columns,
                      const Chunk* chunks, int64_t stride) {
    PSA_UNROLL for (auto& row : sums_) {
      PSA_UNROLL for (Floats& sum : row) sum = hn::Zero(kF32);
    }
    for (int column = 0; column < columns;
         column += kFormat.run_chunks * kChunkColumns) {
      const auto* const scales = reinterpret_cast<const Half*>(weights);
      weights += kFormat.scale_bytes * kPanelRows;
      PSA_NO_UNROLL for (int chunk = 0; chunk < kFormat.run_chunks; ++chunk) {
        PSA_UNROLL for (int at = 0;
                        at < (kFormat.chunk_bytes + kFormat.scale_bytes) *
                                 kPanelRows;
                        at += kCacheLine) {
          PrefetchNear(weights + kPrefetchBytes + at);
        }
        PSA_UNROLL for (int group = 0; group < kFormat.chunk_groups; ++group)
            AddGroup(scales, weights, chunk, group, chunks);
        weights += kFormat.chunk_bytes * kPanelRows;
        chunks += stride;
      }
    }
  }

  HWY_INLINE void Store(const Rows& output, int row, int column) const {
    PSA_UNROLL for (int r = 0; r < kRows; ++r) {
      PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v)
          StoreColumns(sums_[r][v] * Splat(codes_.unit), output, row + r,
                       column + v * kLanes);
    }
  }

 private:
  static constexpr PanelFormat kFormat{kType};
  static constexpr int kGroupQuads = kFormat.codes.group_size / 4;
  // How many quads' products can be added before a Dot might overflow.
  static constexpr int kQuadsPerDot =
      kDotProduct || std::is_same_v<Chunk, WordChunk>
          ? kGroupQuads
          : std::min(kGroupQuads, 128 >> kFormat.codes.level_bits());

  // A group's weights are scale * (level - zero) + offset.
  HWY_INLINE void AddGroup(const Half* scales, const std::byte* chunk,
                           int index, int group, const Chunk* inputs) {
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
          PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) dots[r][v].Add(
              i == 0, levels[v], inputs[r], quad);
        }
      }
      PSA_UNROLL for (int r = 0; r < kRows; ++r) {
        PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v)
            Accumulate(first == 0, dots[r][v].Total(), totals[r][v]);
      }
    }
    const Ints zero = hn::Set(
        kI32, kFormat.codes.uses_table ? codes_.zero : kFormat.codes.zero);
    Floats scale[kPanelVectors], offset[kPanelVectors];
    PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
      Levels<kType>::Factors(scales, chunk + group * kFactorBytes, index,
                             v * kLanes, scale[v], offset[v]);
    }
    PSA_UNROLL for (int r = 0; r < kRows; ++r) {
      const ChunkScale& input = inputs[r].scale;
      const Ints sum = SplatQuad(
          kFormat.chunk_groups == 1 ? &input.sum : &input.half_sums[group]);
      PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
        Floats term = hn::ConvertTo(kF32, totals[r][v] - zero * sum) * scale[v];
        if constexpr (kFormat.codes.has_offset)
          term = hn::MulAdd(offset[v], hn::ConvertTo(kF32, sum), term);
        sums_[r][v] = hn::MulAdd(term, Splat(input.unit), sums_[r][v]);
        KeepInOrder(sums_[r][v]);
      }
    }
  }

  const CodeFormat& codes_;
  Floats sums_[kRows][kPanelVectors];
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

// Takes the rows from `first` on: kRows at a time, and the rest in ever
// narrower tiles.
template <TensorType kType, bool kDotProduct, typename Chunk,
          int kRows = kWidestTile<Chunk>>
HWY_NOINLINE void MultiplyRounded(const Band& band,
                                  const RoundedRows<Chunk>& rows, int first) {
  for (; first + kRows <= rows.count; first += kRows) {
    for (int panel = band.begin; panel < band.end; ++panel) {
      PanelProduct<kType, Chunk, kDotProduct, kRows> product(
          *band.matrix.codes);
      product.Run(band.matrix.panel(panel), band.matrix.columns,
                  rows.chunks + first, rows.stride);
      product.Store(band.output, first, panel * kPanelRows);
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
    MultiplyRounded<kType, kDotProduct>(band, rounded.byte_pairs, 0);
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
