// Vector helpers that the kernels share. Highway includes this once for each
// instruction set, hence the toggling guard.

#if defined(PSA_KERNELS_CPU_VECTOR_INL_H_) == defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_VECTOR_INL_H_
#undef PSA_KERNELS_CPU_VECTOR_INL_H_
#else
#define PSA_KERNELS_CPU_VECTOR_INL_H_
#endif

#include <cstddef>
#include <cstdint>
#include <cstring>

#include "base/float16.h"
#include "hwy/highway.h"
#include "kernels/quick_math.h"

// Loops over arrays of vectors must unroll for the vectors to stay in
// registers.
#ifndef PSA_UNROLL
#define PSA_UNROLL _Pragma("clang loop unroll(full)")
#define PSA_NO_UNROLL _Pragma("clang loop unroll(disable)")
#endif

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

inline constexpr hn::ScalableTag<float> kF32;
inline constexpr hn::ScalableTag<int32_t> kI32;
inline constexpr hn::ScalableTag<uint32_t> kU32;
inline constexpr hn::ScalableTag<int16_t> kI16;
inline constexpr hn::ScalableTag<uint16_t> kU16;
inline constexpr hn::ScalableTag<uint8_t> kU8;
using Floats = hn::Vec<decltype(kF32)>;
using Ints = hn::Vec<decltype(kI32)>;
using Shorts = hn::Vec<decltype(kI16)>;
using Bytes = hn::Vec<decltype(kU8)>;

inline constexpr int kLanes = hn::MaxLanes(kF32);
inline constexpr int kVectorBytes = 4 * kLanes;
// AVX-512 has 32 vector registers; the others are given work for 16.
inline constexpr bool kManyRegisters = kLanes == 16;
inline constexpr int kCacheLine = 64;

// Each loads kLanes numbers as floats.
HWY_INLINE Floats LoadFloats(const float* from) {
  return hn::LoadU(kF32, from);
}

HWY_INLINE Floats LoadFloats(const Half* from) {
  const hn::Rebind<hwy::float16_t, decltype(kF32)> halves;
  return hn::PromoteTo(
      kF32, hn::LoadU(halves, reinterpret_cast<const hwy::float16_t*>(from)));
}

HWY_INLINE Floats LoadFloats(const hwy::bfloat16_t* from) {
  const hn::Rebind<hwy::bfloat16_t, decltype(kF32)> halves;
  return hn::PromoteTo(kF32, hn::LoadU(halves, from));
}

HWY_INLINE Floats LoadFloats(const int8_t* from) {
  const hn::Rebind<int8_t, decltype(kF32)> bytes;
  return hn::ConvertTo(kF32, hn::PromoteTo(kI32, hn::LoadU(bytes, from)));
}

HWY_INLINE void StoreFloats(Floats floats, float* to) {
  hn::StoreU(floats, kF32, to);
}

// Out of line, or the unrolled kernels take minutes to compile.
inline HWY_NOINLINE void StoreFewLanes(Floats floats, int count, float* to) {
  float lanes[kLanes];
  StoreFloats(floats, lanes);
  if (count > 0) std::memcpy(to, lanes, count * sizeof(float));
}

// Stores the first `count` lanes, if any. Highway's BlendedStore would not do:
// on NEON it rewrites the other lanes too, which another thread may own.
HWY_INLINE void StoreFirst(Floats floats, int count, float* to) {
  if (HWY_LIKELY(count >= kLanes)) return StoreFloats(floats, to);
  StoreFewLanes(floats, count, to);
}

HWY_INLINE Floats Splat(float value) { return hn::Set(kF32, value); }

// The four bytes at `from`, in every 32-bit lane.
HWY_INLINE Ints SplatQuad(const void* from) {
  int32_t bits;
  std::memcpy(&bits, from, sizeof(bits));
  return hn::Set(kI32, bits);
}

// Orders each four 32-bit lanes as the first, third, second and fourth.
template <typename Lanes>
HWY_INLINE Lanes EvenThenOdd(Lanes lanes) {
  HWY_ALIGN static constexpr uint8_t kBytes[] = {0, 1, 2, 3, 8,  9,  10, 11,
                                                 4, 5, 6, 7, 12, 13, 14, 15};
  return hn::BitCast(hn::DFromV<Lanes>(),
                     hn::TableLookupBytes(hn::BitCast(kU8, lanes),
                                          hn::LoadDup128(kU8, kBytes)));
}

// This version of Highway has neither of the next two operations.

// Byte multiplies take one unsigned operand, but on Arm both are signed. So
// that operand is either below 128, or a signed byte raised by this.
inline constexpr int kUnsignedZero = HWY_TARGET == HWY_NEON ? 0 : 128;

// Multiplies bytes, and adds neighbouring products. Their sum must fit.
HWY_INLINE Shorts MultiplyBytePairs(Bytes bytes, Ints signed_bytes) {
#if HWY_TARGET == HWY_AVX3
  return Shorts{_mm512_maddubs_epi16(bytes.raw, signed_bytes.raw)};
#elif HWY_TARGET == HWY_AVX2
  return Shorts{_mm256_maddubs_epi16(bytes.raw, signed_bytes.raw)};
#elif HWY_TARGET == HWY_NEON
  const int8x16_t a = vreinterpretq_s8_u8(bytes.raw);
  const int8x16_t b = vreinterpretq_s8_s32(signed_bytes.raw);
  return Shorts(vpaddq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b)),
                           vmull_high_s8(a, b)));
#else
  const auto a = hn::BitCast(kU16, bytes);
  const Shorts b = hn::BitCast(kI16, signed_bytes);
  const Shorts a_even = hn::BitCast(kI16, a & hn::Set(kU16, 0xff));
  const Shorts a_odd = hn::BitCast(kI16, hn::ShiftRight<8>(a));
  return a_even * hn::ShiftRight<8>(hn::ShiftLeft<8>(b)) +
         a_odd * hn::ShiftRight<8>(b);
#endif
}

// Multiplies signed 16-bit numbers, and adds each pair of products.
HWY_INLINE Ints MultiplyShortPairs(Shorts a, Shorts b) {
#if HWY_TARGET == HWY_AVX3
  return Ints{_mm512_madd_epi16(a.raw, b.raw)};
#elif HWY_TARGET == HWY_AVX2
  return Ints{_mm256_madd_epi16(a.raw, b.raw)};
#elif HWY_TARGET == HWY_NEON
  return Ints(vpaddq_s32(vmull_s16(vget_low_s16(a.raw), vget_low_s16(b.raw)),
                         vmull_high_s16(a.raw, b.raw)));
#else
  const Ints x = hn::BitCast(kI32, a);
  const Ints y = hn::BitCast(kI32, b);
  return hn::ShiftRight<16>(hn::ShiftLeft<16>(x)) *
             hn::ShiftRight<16>(hn::ShiftLeft<16>(y)) +
         hn::ShiftRight<16>(x) * hn::ShiftRight<16>(y);
#endif
}

// Adds the two halves of each 32-bit lane.
HWY_INLINE Ints AddShortPairs(Shorts shorts) {
  return MultiplyShortPairs(shorts, hn::Set(kI16, 1));
}

// Keeps the compiler from reordering a running integer sum. It would compute
// all the terms first, and spill them.
template <typename Vector>
HWY_INLINE void KeepInOrder([[maybe_unused]] Vector& sum) {
#if HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX2
  asm("" : "+v"(sum.raw));
#endif
}

// Adds a term to such a sum, which starts anew if `first`.
template <typename Vector>
HWY_INLINE void Accumulate(bool first, Vector term, Vector& sum) {
  sum = first ? term : sum + term;
  KeepInOrder(sum);
}

// The `bits` bits from bit `shift` of each byte.
HWY_INLINE Bytes BitField(const std::byte* from, int shift, int bits) {
  const auto words = hn::LoadU(kU32, reinterpret_cast<const uint32_t*>(from));
  return hn::BitCast(kU8, hn::ShiftRightSame(words, shift)) &
         hn::Set(kU8, (1 << bits) - 1);
}

// e^x for x up to 80; see quick_math.h.
HWY_INLINE Floats Exp(Floats x) {
  x = hn::Max(x, Splat(kLeastExponent));
  const Floats rounded = hn::MulAdd(x, Splat(kLog2E), Splat(kIntegerRounder));
  const Floats f =
      hn::MulSub(x, Splat(kLog2E), rounded - Splat(kIntegerRounder));
  Floats power = Splat(kExp2Polynomial[3]);
  PSA_UNROLL for (int i = 2; i >= 0; --i) power =
      hn::MulAdd(power, f, Splat(kExp2Polynomial[i]));
  power = hn::MulAdd(power, f, Splat(1));
  return hn::BitCast(kF32, hn::BitCast(kI32, power) +
                               hn::ShiftLeft<23>(hn::BitCast(kI32, rounded)));
}

// The bits of each lane that `mask` selects, the first lane's lowest.
HWY_INLINE uint32_t BitsOfMask(hn::Mask<decltype(kF32)> mask) {
  uint8_t bytes[8] = {};
  hn::StoreMaskBits(kF32, mask, bytes);
  return bytes[0] | bytes[1] << 8;
}

// The inverse. Bits past the last lane are ignored.
template <typename Tag>
HWY_INLINE hn::Mask<Tag> MaskOfBits(Tag tag, uint32_t bits) {
  bits &= (1u << hn::MaxLanes(tag)) - 1;
  const uint8_t bytes[8] = {static_cast<uint8_t>(bits),
                            static_cast<uint8_t>(bits >> 8)};
  return hn::LoadMaskBits(tag, bytes);
}

struct Sum {
  HWY_INLINE Floats operator()(Floats a, Floats b) const { return a + b; }
};

// Folds kCount vectors into one, whose i-th part holds vector i with its
// neighbouring lanes combined. With kLanes vectors, lane i is all of vector i:
// many reductions for three operations each.
template <int kCount, typename Combine>
HWY_INLINE Floats FoldAcross(const Floats* vectors) {
  if constexpr (kCount == 1) {
    return vectors[0];
  } else {
    const Floats low = FoldAcross<kCount / 2, Combine>(vectors);
    const Floats high = FoldAcross<kCount / 2, Combine>(vectors + kCount / 2);
    return Combine()(hn::ConcatEven(kF32, high, low),
                     hn::ConcatOdd(kF32, high, low));
  }
}

HWY_INLINE float SumLanes(Floats v) {
  return hn::GetLane(hn::SumOfLanes(kF32, v));
}

// Asks for a line in the second-level cache. Any address is allowed.
HWY_INLINE void Prefetch(const void* address) {
  __builtin_prefetch(address, 0, 2);
}

// Prefetches into the first-level cache, which is quicker for what is read at
// once.
HWY_INLINE void PrefetchNear(const void* address) {
  __builtin_prefetch(address, 0, 3);
}

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_VECTOR_INL_H_
