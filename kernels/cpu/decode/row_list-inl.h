// Highway includes this once for each instruction set, hence the toggling
// guard.

#if defined(PSA_KERNELS_CPU_DECODE_ROW_LIST_INL_H_) == \
    defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_DECODE_ROW_LIST_INL_H_
#undef PSA_KERNELS_CPU_DECODE_ROW_LIST_INL_H_
#else
#define PSA_KERNELS_CPU_DECODE_ROW_LIST_INL_H_
#endif

#include <algorithm>
#include <bit>
#include <span>

#include "kernels/cpu/decode/microbatch_attention.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

inline constexpr int kMicrobatchTokens = kMicrobatchBlocks * kBlockTokens;
// The rows whose products are in registers together.
inline constexpr int kBundleRows = kManyRegisters ? 4 : 2;

// The rows that a microbatch reads, each in a "slot". A block's slots are a
// whole number of bundles, and the spare ones repeat one of its rows. Working
// from such a list takes no branch for a row, and tells what to prefetch.
struct RowList {
  void Fill(int head_size, const Microbatches& batches, int index) {
    const hn::ScalableTag<uint64_t> addresses;
    constexpr int kAddresses = hn::MaxLanes(addresses);
    const int first = index * kMicrobatchBlocks;
    const auto rest = batches.blocks.subspan(first);
    const size_t count = std::min<size_t>(kMicrobatchBlocks, rest.size());
    const uint64_t stride = BlockLayout{rest[0].type, head_size}.row_stride();
    HWY_ALIGN uint64_t offsets[kAddresses];
    for (int i = 0; i < kAddresses; ++i) offsets[i] = i * stride;
    // A page's first access waits for its translation. These wait together.
    for (const BlockView& view : rest.first(count)) {
      Prefetch(view.keys);
      Prefetch(view.values + (kBlockTokens - 1) * stride);
    }
    size_t slot = 0;
    for (size_t b = 0; b < count; ++b) {
      const RowMask mask = masks[b] = batches.rows[first + b] & rest[b].rows();
      const auto start = reinterpret_cast<uint64_t>(rest[b].keys);
      starts[b] = slot;
      auto rows = hn::Load(addresses, offsets) + hn::Set(addresses, start);
      PSA_UNROLL for (int row = 0; row < kBlockTokens; row += kAddresses) {
        slot += hn::CompressStore(rows, MaskOfBits(addresses, mask >> row),
                                  addresses, &keys[slot]);
        rows += hn::Set(addresses, kAddresses * stride);
      }
      std::fill_n(&keys[slot], kBundleRows,
                  start + std::countr_zero(mask) * stride);
      slot = (slot + kBundleRows - 1) / kBundleRows * kBundleRows;
    }
    slots = starts[count] = slot;
    views = rest.first(count);
    values_offset = rest[0].values - rest[0].keys;
    // Ranking rounds too coarsely for the blocks that hold most of the mass.
    const int rank = batches.first_rank + first;
    scores = rank > 0 ? batches.scores : nullptr;
    indices = batches.order + rank;
  }

  template <typename Element>
  HWY_INLINE const Element* At(int64_t slot, ptrdiff_t offset) const {
    // NOLINTNEXTLINE(performance-no-int-to-ptr): vectors hold no pointers.
    return reinterpret_cast<const Element*>(keys[slot] + offset);
  }

  // Requests `kBytes` from `offset` in each row of a bundle.
  template <int kBytes>
  HWY_INLINE void PrefetchBundle(int64_t slot, ptrdiff_t offset) const {
    PSA_UNROLL for (int k = 0; k < kBundleRows; ++k) {
      PSA_UNROLL for (int line = 0; line < kBytes; line += kCacheLine)
          Prefetch(At<std::byte>(slot + k, offset + line));
    }
  }

  // Requests the keys or the values from a slot on.
  void PrefetchRest(int slot, ptrdiff_t offset, int row_bytes) const {
    for (; slot < slots; slot += kBundleRows) {
      for (int at = 0; at < row_bytes; at += kCacheLine)
        PrefetchBundle<kCacheLine>(slot, offset + at);
    }
  }

  std::span<const BlockView> views;
  // Of each block, among the head's.
  const int32_t* indices;
  // If not null, the scores of the sketches.
  const SummaryScores* scores;
  // The bytes from a key to its value.
  ptrdiff_t values_offset;
  RowMask masks[kMicrobatchBlocks];
  // Each block's first slot, and then `slots`.
  int starts[kMicrobatchBlocks + 1];
  int slots;
  // The address of each slot's key.
  uint64_t keys[kMicrobatchTokens + kLanes];
};

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_DECODE_ROW_LIST_INL_H_
