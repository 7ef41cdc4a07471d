#include "kernels/cpu/rounded_input.h"

#include "kernels/cpu/targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/rounded_input.cc"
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
struct Form<ByteChunk> {
  static constexpr float kLargestCode = 127;
  static HWY_INLINE Floats Store(Floats values, Floats per_largest, int at,
                                 ByteChunk& chunk) {
    return StoreRounded(values, per_largest * Splat(kLargestCode),
                        chunk.codes + at);
  }
};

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

template <typename Chunk>
void RoundInto(const Rows& input, int row, RoundedRows<Chunk>& rounded) {
  if (!rounded.Has(row)) return;
  int64_t at = row - rounded.first_row;
  for (int column = 0; column < input.width;
       column += kChunkColumns, at += rounded.stride) {
    RoundChunk(input.row(row) + column, rounded.chunks[at]);
  }
}

void RoundKernel(const Rows& input, int row, RoundedInput& rounded) {
  RoundInto(input, row, rounded.byte_pairs);
  RoundInto(input, row, rounded.bytes);
  RoundInto(input, row, rounded.words);
}

}  // namespace
}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace psa::kernels::cpu {

HWY_EXPORT(RoundKernel);

int64_t RoundedInput::Reset(const Rows& input, int precise_rows,
                            std::span<const Product> products) {
  bool narrow = false;
  bool wide = false;
  for (const Product& product : products) {
    const PackedMatrix& matrix = PackedMatrix::Of(product);
    if (matrix.quantized())
      (NeedsWords(*matrix.codes, matrix.dot_product) ? wide : narrow) = true;
  }
  byte_pairs.Reset(0, narrow ? precise_rows : 0, input.width);
  bytes.Reset(precise_rows, narrow ? input.count : precise_rows, input.width);
  words.Reset(0, wide ? input.count : 0, input.width);
  return byte_pairs.bytes + bytes.bytes + words.bytes;
}

void RoundedInput::Place(std::byte*& memory) {
  byte_pairs.Place(memory);
  bytes.Place(memory);
  words.Place(memory);
}

void RoundedInput::Round(const Rows& input, int row) {
  HWY_DYNAMIC_DISPATCH(RoundKernel)(input, row, *this);
}

}  // namespace psa::kernels::cpu
#endif  // HWY_ONCE
