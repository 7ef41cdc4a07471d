// Prefill's kernels multiply q8 blocks, so a k6v4 block is first made into one.

#if defined(PSA_KERNELS_CPU_PREFILL_EXPAND_BLOCK_INL_H_) == \
    defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_PREFILL_EXPAND_BLOCK_INL_H_
#undef PSA_KERNELS_CPU_PREFILL_EXPAND_BLOCK_INL_H_
#else
#define PSA_KERNELS_CPU_PREFILL_EXPAND_BLOCK_INL_H_
#endif

#include "kernels/cpu/vector-inl.h"
#include "kernels/kv/kv_block.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

// Writes the q8 block to `memory`. Its codes span the bytes' range, as those of
// any other do, and only its centres are rounded.
inline HWY_NOINLINE BlockView ExpandToQ8(const BlockView& block, int size,
                                         std::byte* memory) {
  const BlockLayout from = {KvType::kK6V4, size}, to = {KvType::kQ8, size};
  auto* const keys = reinterpret_cast<uint8_t*>(memory);
  uint8_t* const values = keys + to.values_offset();
  const hn::Rebind<hwy::float16_t, decltype(kF32)> halves;
  const auto store = [&](Floats floats, uint8_t* start, int index) HWY_ATTR {
    hn::StoreU(hn::DemoteTo(halves, floats), halves,
               reinterpret_cast<hwy::float16_t*>(start) + index);
  };
  for (int c = 0; c < size; c += kLanes) {
    const Half* const scales = HalvesAt(block.sketch, 0) + c;
    const Floats step = LoadFloats(scales + size);
    const Floats centre = hn::MulAdd(step, Splat(1.5f), LoadFloats(scales));
    store(hn::Min(centre, Splat(kLargestHalf)), keys + to.elements(), c);
    store(step * Splat(1.0f / 64), keys + to.elements(), size + c);
  }
  for (int row = 0; row < kBlockTokens; row += kLanes) {
    store(LoadFloats(from.ValueSteps(block) + row) * Splat(1.0f / 16),
          values + to.elements(), row);
  }

  // Each vector has 16 channels of one token.
  const hn::Full128<uint32_t> words;
  HWY_ALIGN static constexpr uint32_t kTopShifts[] = {6, 4, 2, 0};
  const auto shifts = hn::Load(words, kTopShifts);
  const auto each_byte = [&](uint32_t byte) HWY_ATTR {
    return hn::Set(words, byte * 0x01010101);
  };
  const auto* const tops =
      reinterpret_cast<const uint32_t*>(block.sketch + from.sketch().codes());
  const auto words_at = [&](const std::byte* start, int at) HWY_ATTR {
    return hn::LoadU(words, reinterpret_cast<const uint32_t*>(start + at));
  };
  for (int row = 0; row < kBlockTokens; ++row) {
    for (int c = 0; c < size; c += 32) {
      const auto key = words_at(block.keys, row * size + c / 2);
      const auto value = words_at(block.values, row * size + c / 2);
      PSA_UNROLL for (int half = 0; half < 2; ++half) {
        const auto top =
            hn::Set(words, tops[(c / 16 + half) * kBlockTokens + row])
            << shifts;
        const auto low =
            half == 0 ? hn::ShiftLeft<2>(key) : hn::ShiftRight<2>(key);
        const auto nibble = half == 0 ? hn::ShiftLeft<4>(value) : value;
        // These are 4 * code - 126 and 16 * nibble - 120.
        const int at = row * size + c + 16 * half;
        hn::StoreU(hn::OrAnd(top & each_byte(0xc0), low, each_byte(0x3c)) ^
                       each_byte(0x82),
                   words, reinterpret_cast<uint32_t*>(keys + at));
        hn::StoreU((nibble & each_byte(0xf0)) ^ each_byte(0x88), words,
                   reinterpret_cast<uint32_t*>(values + at));
      }
    }
  }
  return to.View(memory, /*sketch=*/nullptr);
}

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_PREFILL_EXPAND_BLOCK_INL_H_
