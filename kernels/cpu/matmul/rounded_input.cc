#include "kernels/cpu/matmul/rounded_input.h"

#include <algorithm>
#include <utility>

#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/matmul/rounded_input.cc"
#include "hwy/foreach_target.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {
namespace {

constexpr int kChunkVectors = kChunkColumns / kLanes;

// Rounds a * b, stores the low bits of each integer, and returns it.
template <typename Code>
HWY_INLINE Floats StoreRounded(Floats a, Floats b, Code* to) {
  using Bits = hwy::MakeUnsigned<Code>;
  const hn::Rebind<Bits, decltype(kF32)> narrow;
  const Floats rounded = hn::MulAdd(a, b, Splat(kIntegerRounder));
  hn::StoreU(hn::TruncateTo(narrow, hn::BitCast(kU32, rounded)), narrow,
             reinterpret_cast<Bits*>(to));
  return rounded - Splat(kIntegerRounder);
}

// Each form stores a vector of activations, given the inverse of the chunk's
// largest, and returns their codes.
template <typename Chunk>
struct Form;

template <>
struct Form<BytePairChunk> {
  static constexpr float kLargestCode = 127 * BytePairChunk::kFineSteps;
  static HWY_INLINE Floats Store(Floats values, Floats per_largest, int at,
                                 BytePairChunk& chunk) {
    const Floats per_step = per_largest * Splat(127);
    const Floats steps = Splat(BytePairChunk::kFineSteps);
    const Floats coarse = StoreRounded(values, per_step, chunk.coarse + at);
    const Floats fine = StoreRounded(hn::MulSub(values, per_step, coarse),
                                     steps, chunk.fine + at);
    return hn::MulAdd(coarse, steps, fine);
  }
};

template <>
struct Form<WordChunk> {
  static constexpr float kLargestCode = 32767;
  static HWY_INLINE Floats Store(Floats values, Floats per_largest, int at,
                                 WordChunk& chunk) {
    HWY_ALIGN static constexpr uint8_t kEvenThenOdd[] = {
        0, 1, 2, 3, 8, 9, 10, 11, 4, 5, 6, 7, 12, 13, 14, 15};
    const Bytes reordered = hn::TableLookupBytes(
        hn::BitCast(kU8, values), hn::LoadDup128(kU8, kEvenThenOdd));
    return StoreRounded(hn::BitCast(kF32, reordered),
                        per_largest * Splat(kLargestCode), chunk.codes + at);
  }
};

template <typename Chunk>
HWY_INLINE void RoundChunk(const float* values, Chunk& chunk) {
  Floats reach = Splat(1e-30f);
  PSA_UNROLL for (int at = 0; at < kChunkColumns; at += kLanes) reach =
      hn::Max(reach, hn::Abs(LoadFloats(values + at)));
  const float largest = hn::GetLane(hn::MaxOfLanes(kF32, reach));
  const Floats per_largest = Splat(1 / largest);
  Floats halves[2] = {hn::Zero(kF32), hn::Zero(kF32)};
  PSA_UNROLL for (int i = 0; i < kChunkVectors; ++i) {
    halves[2 * i / kChunkVectors] += Form<Chunk>::Store(
        LoadFloats(values + i * kLanes), per_largest, i * kLanes, chunk);
  }
  const float unit = largest * (1 / Form<Chunk>::kLargestCode);
  const auto low = static_cast<int32_t>(SumLanes(halves[0]));
  const auto high = static_cast<int32_t>(SumLanes(halves[1]));
  chunk.scale = {unit, low + high, {low, high}};
}

// Takes kLanes chunks together, so that their maxima and sums across lanes fold
// into one vector each. A short batch repeats its last chunk.
HWY_INLINE void RoundToBytes(const float* values, int count,
                             ByteChunk* chunks) {
  const auto load = [&](int chunk, int vector) HWY_ATTR {
    return LoadFloats(values + std::min(chunk, count - 1) * kChunkColumns +
                      vector * kLanes);
  };
  Floats reaches[kLanes];
  PSA_UNROLL for (int i = 0; i < kLanes; ++i) {
    reaches[i] = hn::Abs(load(i, 0));
    PSA_UNROLL for (int v = 1; v < kChunkVectors; ++v) reaches[i] =
        hn::Max(reaches[i], hn::Abs(load(i, v)));
  }
  const Floats largest = FoldAcross<kLanes, Maximum>(reaches);
  float per_unit[kLanes];
  StoreFloats(Splat(127) / hn::Max(largest, Splat(1e-30f)), per_unit);

  const hn::Rebind<uint8_t, decltype(kF32)> bytes;
  const Floats rounder = Splat(kIntegerRounder + kUnsignedZero);
  Floats halves[2][kLanes];
  for (int i = 0; i < kLanes; ++i) {
    halves[0][i] = halves[1][i] = hn::Zero(kF32);
    if (i >= count) continue;
    PSA_UNROLL for (int v = 0; v < kChunkVectors; ++v) {
      const Floats codes = hn::MulAdd(load(i, v), Splat(per_unit[i]), rounder);
      hn::StoreU(hn::TruncateTo(bytes, hn::BitCast(kU32, codes)), bytes,
                 chunks[i].codes + v * kLanes);
      halves[2 * v / kChunkVectors][i] += codes - rounder;
    }
  }
  const Floats unit = largest * Splat(1.0f / 127);
  float units[kLanes], sums[2][kLanes];
  StoreFloats(unit, units);
  for (const int half : {0, 1})
    StoreFloats(unit * FoldAcross<kLanes, Sum>(halves[half]), sums[half]);
  for (int i = 0; i < count; ++i) {
    chunks[i].unit = units[i];
    chunks[i].sum = sums[0][i] + sums[1][i];
    for (const int half : {0, 1}) chunks[i].half_sums[half] = sums[half][i];
  }
}

template <typename Chunk>
void RoundInto(const Rows& input, int row, RoundedRows<Chunk>& rounded) {
  if (row >= rounded.count) return;
  int64_t at = row;
  for (int column = 0; column < input.width;
       column += kChunkColumns, at += rounded.stride) {
    RoundChunk(input.row(row) + column, rounded.chunks[at]);
  }
}

void RoundInto(const Rows& input, int row, ByteRows& rounded) {
  static_assert(ByteRows::kSliceChunks % kLanes == 0);
  const int index = row - rounded.first_row;
  if (index < 0 || index >= rounded.count) return;
  const int chunks = input.width / kChunkColumns;
  for (int chunk = 0; chunk < chunks; chunk += kLanes) {
    const int column = chunk * kChunkColumns;
    RoundToBytes(input.row(row) + column, std::min(kLanes, chunks - chunk),
                 &rounded.At(column)[index][chunk % ByteRows::kSliceChunks]);
  }
}

void RoundKernel(const Rows& input, int row, RoundedInput& rounded) {
  RoundInto(input, row, rounded.byte_pairs);
  RoundInto(input, row, rounded.words);
  RoundInto(input, row, rounded.bytes);
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(RoundKernel);

int64_t RoundedInput::Reset(const Rows& input, int precise_rows,
                            std::span<const Product> products) {
  int pair_rows = 0, word_rows = 0, byte_end = precise_rows;
  for (const Product& product : products) {
    const PackedMatrix& matrix = PackedMatrix::Of(product);
    if (!matrix.quantized()) continue;
    int& rows =
        NeedsWords(*matrix.codes, matrix.dot_product) ? word_rows : pair_rows;
    rows = matrix.takes_bytes() ? precise_rows : input.count;
    if (matrix.takes_bytes()) byte_end = input.count;
  }
  sizes[0] = byte_pairs.Reset(pair_rows, input.width);
  sizes[1] = words.Reset(word_rows, input.width);
  sizes[2] = bytes.Reset(precise_rows, byte_end, input.width);
  return sizes[0] + sizes[1] + sizes[2];
}

void RoundedInput::Place(std::byte*& memory) {
  const auto take = [&](int form) {
    return std::exchange(memory, memory + sizes[form]);
  };
  byte_pairs.chunks = reinterpret_cast<BytePairChunk*>(take(0));
  words.chunks = reinterpret_cast<WordChunk*>(take(1));
  bytes.slices = reinterpret_cast<ByteRows::Slice*>(take(2));
}

void RoundedInput::Round(const Rows& input, int row) {
  HWY_DYNAMIC_DISPATCH(RoundKernel)(input, row, *this);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
