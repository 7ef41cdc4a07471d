#include "kernels/cpu/matmul/rounded_input.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <utility>

#include "base/check.h"
#include "base/divide_up.h"
#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/matmul/rounded_input.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

constexpr int kChunkVectors = kChunkColumns / kLanes;

// A chunk has an outlier if its unit is over this many times the root mean
// square of its row's units. In real models that holds for about 15% of the
// chunks in decode, and for 2% in prefill, whose rounding reaches a reply only
// through the KV. Higher bounds are faster, and raise the KL.
constexpr float kDecodeOutlier = 1.25, kPrefillOutlier = 2.5;

// Rounds a vector of activations times `per_unit`, and returns the integers.
HWY_INLINE Floats StoreCodes(Floats values, Floats per_unit, int zero,
                             uint8_t* codes) {
  const hn::Rebind<uint8_t, decltype(kF32)> bytes;
  const Floats rounder = Splat(kIntegerRounder + zero);
  const Floats rounded = hn::MulAdd(values, per_unit, rounder);
  hn::StoreU(hn::TruncateTo(bytes, hn::BitCast(kU32, rounded)), bytes, codes);
  return rounded - rounder;
}

HWY_INLINE Floats StoreCodes(Floats values, Floats per_unit, int /*zero*/,
                             int16_t* codes) {
  const hn::Rebind<uint16_t, decltype(kF32)> words;
  const Floats rounder = Splat(kIntegerRounder);
  const Floats rounded = hn::MulAdd(EvenThenOdd(values), per_unit, rounder);
  hn::StoreU(hn::TruncateTo(words, hn::BitCast(kU32, rounded)), words,
             reinterpret_cast<uint16_t*>(codes));
  return rounded - rounder;
}

// Compares magnitudes by their bits. A NaN then wins, and so reaches the
// product through its chunk's unit.
struct LargerMagnitude {
  HWY_INLINE Floats operator()(Floats a, Floats b) const {
    return hn::BitCast(kF32,
                       hn::Max(hn::BitCast(kI32, a), hn::BitCast(kI32, b)));
  }
};

// Takes up to kLanes chunks together, so that their maxima and sums across
// lanes fold into one vector each. A short batch repeats its last chunk.
template <typename Chunk>
HWY_INLINE void RoundBatch(const float* values, int count, int zero,
                           Chunk* chunks) {
  constexpr float kLargestCode = std::is_same_v<Chunk, ByteChunk> ? 127 : 32767;
  const auto load = [&](int chunk, int vector) HWY_ATTR {
    return LoadFloats(values + std::min(chunk, count - 1) * kChunkColumns +
                      vector * kLanes);
  };
  Floats reaches[kLanes];
  PSA_UNROLL for (int i = 0; i < kLanes; ++i) {
    reaches[i] = hn::Abs(load(i, 0));
    PSA_UNROLL for (int v = 1; v < kChunkVectors; ++v) reaches[i] =
        LargerMagnitude()(reaches[i], hn::Abs(load(i, v)));
  }
  const Floats largest = FoldAcross<kLanes, LargerMagnitude>(reaches);
  float per_unit[kLanes];
  StoreFloats(Splat(kLargestCode) / hn::Max(largest, Splat(1e-30f)), per_unit);

  Floats halves[2][kLanes];
  for (int i = 0; i < kLanes; ++i) {
    halves[0][i] = halves[1][i] = hn::Zero(kF32);
    if (i >= count) continue;
    PSA_UNROLL for (int v = 0; v < kChunkVectors; ++v) {
      halves[2 * v / kChunkVectors][i] += StoreCodes(
          load(i, v), Splat(per_unit[i]), zero, chunks[i].codes + v * kLanes);
    }
  }
  const Floats unit = largest * Splat(1 / kLargestCode);
  float units[kLanes], sums[2][kLanes];
  StoreFloats(unit, units);
  for (const int half : {0, 1})
    StoreFloats(unit * FoldAcross<kLanes, Sum>(halves[half]), sums[half]);
  for (int i = 0; i < count; ++i)
    chunks[i].scale = {
        units[i], sums[0][i] + sums[1][i], {sums[0][i], sums[1][i]}};
}

// Codes are raised by `zero`.
template <typename Chunk>
HWY_NOINLINE void RoundChunks(const float* values, int count, int zero,
                              Chunk* chunks) {
  for (int at = 0; at < count; at += kLanes) {
    RoundBatch(values + at * kChunkColumns, std::min(kLanes, count - at), zero,
               chunks + at);
  }
}

// Rounds the residuals of the chunks of a slice that `chosen` has a bit for.
void RoundResiduals(const float* values, const ByteChunk* chunks,
                    uint32_t chosen, int zero, ByteChunk* residuals) {
  float rest[kSliceColumns];
  int count = 0;
  for (; chosen != 0; chosen &= chosen - 1, ++count) {
    const int chunk = std::countr_zero(chosen);
    for (int i = 0; i < kChunkColumns; ++i) {
      const auto code = static_cast<int8_t>(chunks[chunk].codes[i] - zero);
      rest[count * kChunkColumns + i] =
          values[chunk * kChunkColumns + i] - chunks[chunk].scale.unit * code;
    }
  }
  RoundChunks(rest, count, zero, residuals);
}

int ChunksInSlice(const Rows& input, int column) {
  return std::min(kSliceColumns, input.width - column) / kChunkColumns;
}

void RoundToWords(const Rows& input, int row,
                  const RoundedRows<WordChunk>& rounded) {
  for (int column = 0; column < input.width; column += kSliceColumns) {
    RoundChunks(input.row(row) + column, ChunksInSlice(input, column), 0,
                rounded.slices[rounded.At(column) + row]);
  }
}

void RoundToPair(const Rows& input, int row,
                 const RoundedRows<ByteChunk>& rounded) {
  for (int column = 0; column < input.width; column += kSliceColumns) {
    const float* const values = input.row(row) + column;
    const int chunks = ChunksInSlice(input, column);
    auto* const pair = rounded.slices + rounded.At(column) + 2 * row;
    RoundChunks(values, chunks, 0, pair[0]);
    RoundResiduals(values, pair[0], (1u << chunks) - 1, 0, pair[1]);
  }
}

void RoundToBytes(const Rows& input, int row, int zero, float outlier,
                  const RoundedRows<ByteChunk>& rounded) {
  const int index = row - rounded.first_row;
  double squares = 0;
  for (int column = 0; column < input.width; column += kSliceColumns) {
    const std::span<ByteChunk> chunks(
        rounded.slices[rounded.At(column) + index],
        ChunksInSlice(input, column));
    RoundChunks(input.row(row) + column, chunks.size(), zero, chunks.data());
    for (const ByteChunk& chunk : chunks)
      squares += double{chunk.scale.unit} * chunk.scale.unit;
  }
  const float least =
      outlier * std::sqrt(squares * kChunkColumns / input.width);
  for (int column = 0; column < input.width; column += kSliceColumns) {
    const int64_t at = rounded.At(column) + index;
    uint32_t outliers = 0;
    for (int i = 0; i < ChunksInSlice(input, column); ++i)
      outliers |= uint32_t{rounded.slices[at][i].scale.unit > least} << i;
    rounded.outliers[at] = outliers;
    RoundResiduals(input.row(row) + column, rounded.slices[at], outliers, zero,
                   rounded.residuals[at]);
  }
}

void RoundKernel(const Rows& input, int row, const RoundedInput& rounded) {
  const auto& [width, decode, words, prefill] = rounded;
  if (row < words.count) RoundToWords(input, row, words);
  if (row >= prefill.first_row) {
    if (prefill.count > 0)
      RoundToBytes(input, row, kUnsignedZero, kPrefillOutlier, prefill);
  } else if (decode.count > 0 && decode.paired) {
    RoundToPair(input, row, decode);
  } else if (decode.count > 0) {
    RoundToBytes(input, row, /*zero=*/0, kDecodeOutlier, decode);
  }
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(RoundKernel);

namespace {

// Calls `place` with each array of the input, and its size in bytes.
template <typename Place>
void ForEachArray(RoundedInput& input, Place place) {
  const auto visit = [&]<typename Chunk>(RoundedRows<Chunk>& rows) {
    const int64_t slices =
        int64_t{rows.count} * DivideUp(input.width, kSliceColumns);
    place(rows.slices, slices * sizeof(*rows.slices));
    if (!rows.kHasResiduals || rows.paired) return;
    place(rows.residuals, slices * sizeof(*rows.residuals));
    // The next array begins a cache line.
    place(rows.outliers, DivideUp(slices * int64_t{sizeof(uint16_t)}, 64) * 64);
  };
  visit(input.decode);
  visit(input.words);
  visit(input.prefill);
}

}  // namespace

int64_t RoundedInput::Reset(const Rows& input, int decode_rows,
                            std::span<const Product> products) {
  *this = {.width = input.width, .prefill = {.first_row = decode_rows}};
  for (const Product& product : products) {
    PSA_DCHECK(product.precise == products.front().precise);
    const PackedMatrix& matrix = PackedMatrix::Of(product);
    if (!matrix.quantized()) continue;
    if (NeedsWords(*matrix.codes, matrix.dot_product)) {
      words.count = matrix.takes_bytes() ? decode_rows : input.count;
    } else {
      decode.paired = product.precise;
      decode.count = (decode.paired ? 2 : 1) * decode_rows;
    }
    if (matrix.takes_bytes()) prefill.count = input.count - decode_rows;
  }
  int64_t size = 0;
  ForEachArray(*this, [&](auto* /*array*/, int64_t bytes) { size += bytes; });
  return size;
}

void RoundedInput::Place(std::byte*& memory) {
  ForEachArray(*this, [&]<typename T>(T*& array, int64_t bytes) {
    array = reinterpret_cast<T*>(std::exchange(memory, memory + bytes));
  });
}

void RoundedInput::Round(const Rows& input, int row) {
  HWY_DYNAMIC_DISPATCH(RoundKernel)(input, row, *this);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
