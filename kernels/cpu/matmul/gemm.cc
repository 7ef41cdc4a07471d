#include "kernels/cpu/matmul/gemm.h"

#include <algorithm>
#include <bit>

#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/matmul/gemm.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/dot_product-inl.h"
#include "kernels/cpu/matmul/panel-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

using ByteRows = RoundedRows<ByteChunk>;
using Slice = ByteRows::Slice;

// An unpacked slice of a panel stays in the first-level cache while this many
// rows pass it. Their slice stays in the second for a band of panels.
constexpr int kPassRows = 256;
constexpr int kChunkBytes = sizeof(ByteChunk);
constexpr int kBandPanels = 4;
constexpr int kTileRows = WidestTile(8, 6);

enum class Instruction { kBytePairs, kDotProduct, kMatrixProduct };

// What a kernel knows of a tensor type once it is unpacked. Many types share
// one.
struct Form {
  // A group is this many quads of columns with one scale.
  int quads;
  bool has_offset;
  // Whether a 16-bit sum of a group's products with raised codes can overflow.
  // It then starts from minus the excess, and wraps around to the true sum.
  // Otherwise the excess is taken off for free, as the sum is scaled.
  bool wraps;
};

// What is taken from a level, to make it small and signed.
constexpr int CentreOf(const CodeFormat& codes) {
  return codes.has_offset ? 1 << (codes.bits - 1) : codes.zero;
}

constexpr Form FormOf(TensorType type) {
  const CodeFormat codes = FormatOf(type);
  int quads = codes.group_size / 4;
  // A quad adds two products to each 16-bit sum. Levels of 8 bits need the dot
  // product, whose sums are wider.
  const auto fits = [&](int code) {
    return 2 * quads * CentreOf(codes) * code <= 32767;
  };
  while (codes.level_bits() < 8 && !fits(127)) quads /= 2;
  return {quads, codes.has_offset, !fits(127 + kUnsignedZero)};
}

// A weight is scale * level + offset.
template <Form kForm>
struct Group {
  Ints levels[kForm.quads][kPanelVectors];
  PanelRow scale;
  // Minus what raising the codes adds to a sum: as the sum's first value if it
  // wraps, and otherwise as a float, scaled.
  Ints correction[kPanelVectors];
  PanelRow offset;
};

// A running sum of products, in 32 bits or in two halves of 16.
template <Instruction kInstruction>
struct Dot {
  static constexpr bool kHalves = kInstruction == Instruction::kBytePairs;

  // Starts anew if `first`.
  HWY_INLINE void Add(bool first, Bytes codes, Ints levels) {
    if constexpr (kHalves) {
      Shorts halves = first ? hn::Zero(kI16) : hn::BitCast(kI16, sum);
      Accumulate(first, MultiplyBytePairs(codes, levels), halves);
      sum = hn::BitCast(kI32, halves);
#if HWY_TARGET == HWY_AVX2
      // A tile takes every register, so any reordering at all would spill.
      asm volatile("" : "+v"(sum.raw));
#endif
    } else {
      if (first) sum = hn::Zero(kI32);
      AddDotProduct(codes, levels, sum);
    }
  }
  HWY_INLINE Ints Negated() const {
    return kHalves ? hn::BitCast(kI32, hn::Neg(hn::BitCast(kI16, sum)))
                   : hn::Neg(sum);
  }
  HWY_INLINE Ints Total() const {
    return kHalves ? AddShortPairs(hn::BitCast(kI16, sum)) : sum;
  }

  Ints sum;
};

// Fills vector `v` of a group, but for its scale and offset. `first_quad`
// counts within the chunk.
template <TensorType kType, Instruction kInstruction, Form kForm>
HWY_INLINE void UnpackLevels(const std::byte* planes, int first_quad, int v,
                             const CodeFormat& codes, Group<kForm>& group) {
  const Bytes centre = hn::Set(kU8, CentreOf(codes));
  Dot<kInstruction> excess = {hn::Zero(kI32)};
  PSA_UNROLL for (int i = 0; i < kForm.quads; ++i) {
    const Bytes levels = Levels<kType>::Quad(planes + v * kVectorBytes,
                                             first_quad + i, codes.table);
    group.levels[i][v] = hn::BitCast(kI32, levels - centre);
    if constexpr (kUnsignedZero != 0)
      excess.Add(i == 0, hn::Set(kU8, kUnsignedZero), group.levels[i][v]);
  }
  group.correction[v] =
      kForm.wraps
          ? excess.Negated()
          : hn::BitCast(kI32, hn::Neg(hn::ConvertTo(kF32, excess.Total()) *
                                      group.scale[v]));
  if constexpr (kInstruction == Instruction::kMatrixProduct) {
    // Each vector becomes two quads of two rows.
    PSA_UNROLL for (int i = 0; i < kForm.quads; i += 2) {
      const Ints a = group.levels[i][v], b = group.levels[i + 1][v];
      group.levels[i][v] = hn::InterleaveLower(kI32, a, b);
      group.levels[i + 1][v] = hn::InterleaveUpper(kI32, a, b);
    }
  }
}

// Unpacks the whole runs in `chunks` chunks from `weights`, and asks for as
// many bytes at `following`.
template <TensorType kType, Instruction kInstruction, Form kForm>
HWY_NOINLINE void Unpack(const CodeFormat& format, const std::byte* weights,
                         int chunks, const std::byte* following,
                         Group<kForm>* group) {
  constexpr PanelFormat kFormat{kType};
  constexpr int kFactorBytes = kFormat.factor_bytes * kPanelRows;
  // A copy, which the stores below cannot change.
  const CodeFormat codes = format;
  const std::ptrdiff_t ahead = following - weights;
  for (; chunks > 0; chunks -= kFormat.run_chunks) {
    const auto* const scales = reinterpret_cast<const Half*>(weights);
    Prefetch(weights + ahead);
    weights += kFormat.scale_bytes * kPanelRows;
    PSA_NO_UNROLL for (int chunk = 0; chunk < kFormat.run_chunks; ++chunk) {
      PSA_UNROLL for (int at = 0; at < kFormat.chunk_bytes * kPanelRows;
                      at += kCacheLine) Prefetch(weights + ahead + at);
      const std::byte* const planes =
          weights + kFormat.chunk_groups * kFactorBytes;
      PSA_UNROLL for (int quad = 0; quad < 8; quad += kForm.quads, ++group) {
        const std::byte* const factors =
            weights + 4 * quad / kFormat.codes.group_size * kFactorBytes;
        PSA_NO_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
          Floats scale, offset;
          Levels<kType>::Factors(scales, factors, chunk, v * kLanes, scale,
                                 offset);
          group->scale[v] = scale;
          if constexpr (kForm.has_offset) {
            group->offset[v] =
                hn::MulAdd(scale, Splat(CentreOf(kFormat.codes)), offset);
          }
          UnpackLevels<kType, kInstruction>(planes, quad, v, codes, *group);
        }
      }
      weights += kFormat.chunk_bytes * kPanelRows;
    }
  }
}

// Multiplies a group by the quads from `first_quad` of one chunk of each row.
// Those chunks lie kSliceChunks apart.
template <Instruction kInstruction, Form kForm, int kRows>
HWY_INLINE void MultiplyGroup(const Group<kForm>& group,
                              const ByteChunk* inputs, int first_quad,
                              Dot<kInstruction> (&dots)[kRows][kPanelVectors]) {
  const auto codes = [&](int row, int quad) {
    return inputs[row * kSliceChunks].codes + 4 * (first_quad + quad);
  };
#if HWY_TARGET == HWY_NEON
  if constexpr (kInstruction == Instruction::kMatrixProduct) {
    const hn::Half<decltype(kU8)> eight;
    PSA_UNROLL for (int r = 0; r < kRows; r += 2) {
      const int next = std::min(r + 1, kRows - 1);
      PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
        Ints low = hn::Zero(kI32), high = low;
        PSA_UNROLL for (int i = 0; i < kForm.quads; i += 2) {
          const Bytes both = hn::Combine(kU8, hn::LoadU(eight, codes(next, i)),
                                         hn::LoadU(eight, codes(r, i)));
          AddMatrixProduct(both, group.levels[i][v], low);
          AddMatrixProduct(both, group.levels[i + 1][v], high);
        }
        dots[next][v].sum = hn::ConcatUpperUpper(kI32, high, low);
        dots[r][v].sum = hn::ConcatLowerLower(kI32, high, low);
      }
    }
    return;
  }
#endif
  PSA_UNROLL for (int r = 0; kForm.wraps && r < kRows; ++r) {
    PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) dots[r][v].sum =
        group.correction[v];
  }
  PSA_UNROLL for (int i = 0; i < kForm.quads; ++i) {
    Ints levels[kPanelVectors];
    PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) levels[v] =
        group.levels[i][v];
    PSA_UNROLL for (int r = 0; r < kRows; ++r) {
      const Bytes quad = hn::BitCast(kU8, SplatQuad(codes(r, i)));
      PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
        dots[r][v].Add(!kForm.wraps && i == 0, quad, levels[v]);
      }
    }
  }
}

// Adds the products of a chunk's groups to the `sums` of kRows rows.
template <Instruction kInstruction, int kRows, Form kForm>
HWY_INLINE void MultiplyChunk(const Group<kForm>* group,
                              const ByteChunk* inputs, PanelRow* sums) {
  PSA_NO_UNROLL for (int quad = 0; quad < 8; quad += kForm.quads, ++group) {
    Dot<kInstruction> dots[kRows][kPanelVectors];
    MultiplyGroup(*group, inputs, quad, dots);
    PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
      const Floats scale = group->scale[v], offset = group->offset[v];
      const Floats correction = hn::BitCast(kF32, group->correction[v]);
      PSA_UNROLL for (int r = 0; r < kRows; ++r) {
        const ChunkScale& input = inputs[r * kSliceChunks].scale;
        Floats sum = sums[r][v];
        if constexpr (kForm.has_offset) {
          static_assert(kForm.quads >= 4);
          sum = hn::MulAdd(
              offset,
              Splat(kForm.quads == 8 ? input.sum : input.half_sums[quad / 4]),
              sum);
        }
        Floats term = hn::ConvertTo(kF32, dots[r][v].Total());
        term = kForm.wraps ? term * scale : hn::MulAdd(term, scale, correction);
        sums[r][v] = hn::MulAdd(term, Splat(input.unit), sum);
      }
    }
  }
}

// Adds an unpacked slice's products to the `sums` of `count` rows: kRows at a
// time, and the rest in ever narrower tiles.
template <Instruction kInstruction, Form kForm, int kRows = kTileRows>
HWY_NOINLINE void MultiplySlice(const Group<kForm>* groups, int chunks,
                                const Slice* rows, int count, PanelRow* sums) {
  for (; count >= kRows; count -= kRows, rows += kRows, sums += kRows) {
    for (int chunk = 0; chunk < chunks; ++chunk) {
      // The next tile's rows are in the second-level cache.
      PSA_UNROLL for (int at = 0; at < kRows * kChunkBytes; at += kCacheLine)
          PrefetchNear(reinterpret_cast<const std::byte*>(rows + kRows) +
                       chunk * kRows * kChunkBytes + at);
      MultiplyChunk<kInstruction, kRows>(groups + chunk * 8 / kForm.quads,
                                         *rows + chunk, sums);
    }
  }
  if constexpr (kRows > 1) {
    MultiplySlice<kInstruction, kForm, kRows / 2>(groups, chunks, rows, count,
                                                  sums);
  }
}

// The residuals that some rows have in one slice. Listing them once spares each
// panel a branch for each row, which the processor could not predict.
class ResidualList {
 public:
  // Of `rows` rows, from the one at index `first` of the input's arrays.
  ResidualList(const ByteRows& input, int64_t first, int rows)
      : residuals_(input.residuals + first) {
    for (int row = 0; row < rows; ++row) {
      uint8_t index = 0;
      for (uint32_t rest = input.outliers[first + row]; rest != 0;
           rest &= rest - 1) {
        entries_[count_++] = {static_cast<uint16_t>(row),
                              static_cast<uint8_t>(std::countr_zero(rest)),
                              index++};
      }
    }
  }

  template <Instruction kInstruction, Form kForm>
  HWY_NOINLINE void Multiply(const Group<kForm>* groups, PanelRow* sums) const {
    for (const auto& [row, chunk, index] : std::span(entries_, count_)) {
      MultiplyChunk<kInstruction, 1>(groups + chunk * 8 / kForm.quads,
                                     &residuals_[row][index], sums + row);
    }
  }

 private:
  struct Entry {
    uint16_t row;
    // Within the slice, and within the row's residuals.
    uint8_t chunk, index;
  };

  const Slice* const residuals_;
  Entry entries_[kPassRows * kSliceChunks];
  int count_ = 0;
};

// Some panels, and some of the rows.
struct Pass {
  const PackedMatrix& matrix;
  int first_panel;
  int panels;
  const ByteRows& input;
  int first_row;
  int rows;
  // [panel][row]
  PanelRow* sums;
};

template <TensorType kType, Instruction kInstruction>
void RunPass(const Pass& pass) {
  constexpr Form kForm = FormOf(kType);
  Group<kForm> groups[kSliceChunks * 8 / kForm.quads];
  const PackedMatrix& matrix = pass.matrix;
  const auto weights = [&](int panel, int column) {
    return matrix.panel(pass.first_panel + panel) +
           matrix.panel_bytes * column / matrix.columns;
  };
  for (int column = 0; column < matrix.columns;) {
    const int end = std::min(column + kSliceColumns, matrix.columns);
    const int chunks = (end - column) / kChunkColumns;
    const int64_t first = pass.input.At(column) + pass.first_row;
    const ResidualList residuals(pass.input, first, pass.rows);
    for (int panel = 0; panel < pass.panels; ++panel) {
      // After the band's last slice, this is the next band's first.
      const std::byte* const following =
          panel + 1 < pass.panels ? weights(panel + 1, column)
          : end < matrix.columns  ? weights(0, end)
                                  : weights(panel, end);
      Unpack<kType, kInstruction>(*matrix.codes, weights(panel, column), chunks,
                                  following, groups);
      PanelRow* const sums = pass.sums + panel * pass.rows;
      MultiplySlice<kInstruction>(groups, chunks, pass.input.slices + first,
                                  pass.rows, sums);
      residuals.Multiply<kInstruction>(groups, sums);
    }
    column = end;
  }
}

template <TensorType kType>
void RunPass(const Pass& pass) {
#if HWY_TARGET == HWY_NEON
  static const bool kHasMatrixProduct = HasMatrixProduct();
  if (pass.matrix.dot_product && kHasMatrixProduct)
    return RunPass<kType, Instruction::kMatrixProduct>(pass);
#endif
  if constexpr (kMayHaveDotProduct) {
    if (pass.matrix.dot_product)
      return RunPass<kType, Instruction::kDotProduct>(pass);
  }
  if constexpr (FormatOf(kType).level_bits() < 8)
    RunPass<kType, Instruction::kBytePairs>(pass);
}

void Store(const Pass& pass, const Rows& output) {
  const Floats unit = Splat(pass.matrix.codes->unit);
  for (int row = 0; row < pass.rows; ++row) {
    for (int panel = 0; panel < pass.panels; ++panel) {
      PSA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
        StoreColumns(pass.sums[panel * pass.rows + row][v] * unit, output,
                     pass.input.first_row + pass.first_row + row,
                     (pass.first_panel + panel) * kPanelRows + v * kLanes);
      }
    }
  }
}

void GemmKernel(const PackedMatrix& matrix, int begin, int end,
                const ByteRows& input, const Rows& output) {
  PanelRow sums[kBandPanels * kPassRows];
  for (int panel = begin; panel < end; panel += kBandPanels) {
    for (int row = 0; row < input.count; row += kPassRows) {
      const Pass pass = {matrix, panel, std::min(kBandPanels, end - panel),
                         input,  row,   std::min(kPassRows, input.count - row),
                         sums};
      for (PanelRow& row_sums : std::span(sums, pass.panels * pass.rows)) {
        PSA_UNROLL for (Floats& sum : row_sums) sum = hn::Zero(kF32);
      }
      WithLayoutOf(matrix.type,
                   [&]<TensorType kType>() HWY_ATTR { RunPass<kType>(pass); });
      Store(pass, output);
    }
  }
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(GemmKernel);

void Gemm(const PackedMatrix& matrix, int begin, int end,
          const RoundedRows<ByteChunk>& rows, const Rows& output) {
  HWY_DYNAMIC_DISPATCH(GemmKernel)(matrix, begin, end, rows, output);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
