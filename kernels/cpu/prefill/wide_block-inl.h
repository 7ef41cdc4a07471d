// A KV block in the form that prefill multiplies: floats, or 16-bit integers,
// of which x86 multiplies twice as many at once. Either way the kernel sees
// 32-bit words, and a word of integers holds two neighbours along the axis that
// a product sums over.

#if defined(PSA_KERNELS_CPU_PREFILL_WIDE_BLOCK_INL_H_) == \
    defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_PREFILL_WIDE_BLOCK_INL_H_
#undef PSA_KERNELS_CPU_PREFILL_WIDE_BLOCK_INL_H_
#else
#define PSA_KERNELS_CPU_PREFILL_WIDE_BLOCK_INL_H_
#endif

#include <algorithm>
#include <cmath>

#include "kernels/cpu/vector-inl.h"
#include "kernels/kv/kv_block.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

// Rounded queries and keys are no longer than this, as vectors, so their dot
// product fits 32 bits. Rounded weights are no larger.
inline constexpr float kLongestRounded = 32000;

struct WideBlock {
  // Both are [token][channel] as floats. As integers, they are
  // [token][channel / 2] and [token / 2][channel].
  float* keys;
  float* values;

  // For integers only. A key is `key_unit` times its integers. A weight times
  // its token's factor, rounded, is multiplied by the value's integers, and the
  // sum of those by `value_unit`.
  float key_unit;
  float value_unit;
  float weight_factors[kBlockTokens];
};

// Joins the low 16 bits of each lane of both. That is where kIntegerRounder
// leaves an integer.
HWY_INLINE Floats PackHalves(Floats low, Floats high) {
  return hn::BitCast(kF32,
                     hn::OrAnd(hn::ShiftLeft<16>(hn::BitCast(kU32, high)),
                               hn::BitCast(kU32, low), hn::Set(kU32, 0xffff)));
}

// Rounds two vectors of numbers times `factor`.
HWY_INLINE Shorts RoundToShorts(const Half* from, float factor) {
  const auto bits = [&](int at) HWY_ATTR {
    return hn::BitCast(kI16, hn::MulAdd(LoadFloats(from + at), Splat(factor),
                                        Splat(kIntegerRounder)));
  };
  return hn::ConcatEven(kI16, bits(kLanes), bits(0));
}

// Rows past the block's end become zeros. No query sees those.
inline void WidenToFloats(const BlockLayout& layout, const BlockView& block,
                          WideBlock& wide) {
  const int size = layout.head_size;
  float* const keys = wide.keys;
  float* const values = wide.values;
  for (float* floats : {keys, values})
    std::fill(floats + block.end_row * size, floats + layout.elements(), 0.0f);
  if (block.type == KvType::kF16) {
    for (int at = 0; at < block.end_row * size; at += kLanes) {
      StoreFloats(LoadFloats(reinterpret_cast<const Half*>(block.keys) + at),
                  keys + at);
      StoreFloats(LoadFloats(reinterpret_cast<const Half*>(block.values) + at),
                  values + at);
    }
    return;
  }
  const auto* const key_codes = reinterpret_cast<const int8_t*>(block.keys);
  const auto* const value_codes = reinterpret_cast<const int8_t*>(block.values);
  float value_steps[kBlockTokens];
  for (int row = 0; row < kBlockTokens; row += kLanes)
    StoreFloats(LoadFloats(layout.ValueSteps(block) + row), value_steps + row);
  for (int c = 0; c < size; c += kLanes) {
    const Floats step = LoadFloats(layout.KeySteps(block) + c);
    const Floats centre = LoadFloats(layout.KeyCentres(block) + c);
    for (int row = 0, at = c; row < block.end_row; ++row, at += size) {
      StoreFloats(hn::MulAdd(LoadFloats(key_codes + at), step, centre),
                  keys + at);
      StoreFloats(LoadFloats(value_codes + at) * Splat(value_steps[row]),
                  values + at);
    }
  }
}

// The next two take a sealed q8 block.

inline void WidenKeysToShorts(const BlockLayout& layout, const BlockView& block,
                              WideBlock& wide) {
  const int size = layout.head_size;
  const Half* const centres = layout.KeyCentres(block);
  const Half* const steps = layout.KeySteps(block);
  Floats squares = Splat(1e-30f);
  for (int c = 0; c < size; c += kLanes) {
    const Floats reach = hn::MulAdd(LoadFloats(steps + c), Splat(128),
                                    hn::Abs(LoadFloats(centres + c)));
    squares = hn::MulAdd(reach, reach, squares);
  }
  wide.key_unit = std::sqrt(SumLanes(squares)) / kLongestRounded;
  const float per_unit = 1 / wide.key_unit;
  const hn::Rebind<int8_t, decltype(kI16)> bytes;
  const auto* const codes = reinterpret_cast<const int8_t*>(block.keys);
  auto* const keys = reinterpret_cast<int16_t*>(wide.keys);
  for (int c = 0; c < size; c += 2 * kLanes) {
    const Shorts centre = RoundToShorts(centres + c, per_unit);
    const Shorts reach = RoundToShorts(steps + c, 128 * per_unit);
    for (int at = c; at < layout.elements(); at += size) {
      // The code over 128, as a fraction of 15 bits.
      const Shorts fraction =
          hn::ShiftLeft<8>(hn::PromoteTo(kI16, hn::LoadU(bytes, codes + at)));
      hn::Store(centre + hn::MulFixedPoint15(fraction, reach), kI16, keys + at);
    }
  }
}

inline void WidenValuesToShorts(const BlockLayout& layout,
                                const BlockView& block, WideBlock& wide) {
  const Half* const steps = layout.ValueSteps(block);
  Floats widest = Splat(1e-30f);
  for (int row = 0; row < kBlockTokens; row += kLanes)
    widest = hn::Max(widest, LoadFloats(steps + row));
  wide.value_unit = hn::GetLane(hn::MaxOfLanes(kF32, widest)) / kLongestRounded;
  for (int row = 0; row < kBlockTokens; row += kLanes) {
    StoreFloats(LoadFloats(steps + row) * Splat(1 / wide.value_unit),
                wide.weight_factors + row);
  }
  const int size = layout.head_size;
  const hn::Rebind<int8_t, decltype(kF32)> bytes;
  const auto* codes = reinterpret_cast<const int8_t*>(block.values);
  float* words = wide.values;
  for (int row = 0; row < kBlockTokens; row += 2, codes += 2 * size) {
    for (int c = 0; c < size; c += kLanes, words += kLanes) {
      const auto load = [&](int at) HWY_ATTR {
        return hn::BitCast(kF32,
                           hn::PromoteTo(kI32, hn::LoadU(bytes, codes + at)));
      };
      StoreFloats(PackHalves(load(c), load(size + c)), words);
    }
  }
}

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_PREFILL_WIDE_BLOCK_INL_H_
