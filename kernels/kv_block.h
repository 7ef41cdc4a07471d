// The layout of a KV block: 32 tokens of one KV head in one layer.
//
// A sealed block is its keys followed at once by its values. With D channels,
// little-endian:
//
//   f16  keys    half[32][D]
//        values  half[32][D]
//   q8   keys    int8[32][D], half centre[D], half step[D]
//        values  int8[32][D], half step[32]
//
// A q8 key is centre[channel] + step[channel] * code: a channel's keys often
// sit far from zero. A q8 value is step[token] * code. Tokens are rows, so that
// a kernel can read some of a block's tokens and not the others. D is a
// multiple of 32, which makes every part a whole number of 64-byte lines.

#ifndef PSA_KERNELS_KV_BLOCK_H_
#define PSA_KERNELS_KV_BLOCK_H_

#include <cstddef>
#include <cstdint>

#include "base/float16.h"

namespace psa::kernels {

inline constexpr int kBlockTokens = 32;
inline constexpr int kHeadSizeMultiple = 32;
inline constexpr int kMaxHeadSize = 512;

enum class KvType { kF16, kQ8 };

// Bit i stands for row i of a block.
using RowMask = uint32_t;

// The tokens [first_row, end_row) of a block. Other rows may hold anything.
struct BlockView {
  KvType type = KvType::kF16;
  const std::byte* keys = nullptr;
  const std::byte* values = nullptr;
  int first_row = 0;
  int end_row = kBlockTokens;

  RowMask rows() const {
    return (uint64_t{1} << end_row) - (uint64_t{1} << first_row);
  }
};

// The block that a head is filling. It is always 16-bit, and its two parts lie
// apart so that each fits a slot that was sized for a q8 block.
struct OpenBlock {
  std::byte* keys = nullptr;
  std::byte* values = nullptr;

  BlockView View(int rows) const {
    return {KvType::kF16, keys, values, 0, rows};
  }
};

struct BlockLayout {
  bool operator==(const BlockLayout&) const = default;

  KvType type = KvType::kF16;
  int head_size = 0;

  constexpr int elements() const { return kBlockTokens * head_size; }
  constexpr int key_bytes() const {
    return type == KvType::kF16 ? 2 * elements() : elements() + 4 * head_size;
  }
  constexpr int value_bytes() const {
    return type == KvType::kF16 ? 2 * elements()
                                : elements() + 2 * kBlockTokens;
  }
  // The bytes of one token's key, or of its value, without any scales.
  constexpr int row_bytes() const {
    return type == KvType::kF16 ? 2 * head_size : head_size;
  }
  constexpr int bytes() const { return key_bytes() + value_bytes(); }

  BlockView View(const std::byte* block) const {
    return {type, block, block + key_bytes()};
  }

  // The parts of a q8 block.
  const Half* KeyCentres(const BlockView& block) const {
    return reinterpret_cast<const Half*>(block.keys + elements());
  }
  const Half* KeySteps(const BlockView& block) const {
    return KeyCentres(block) + head_size;
  }
  const Half* ValueSteps(const BlockView& block) const {
    return reinterpret_cast<const Half*>(block.values + elements());
  }
};

// Stores one token's key and value.
void WriteRow(const float* key, const float* value, int head_size, int row,
              const OpenBlock& block);

// Writes a full open block in its sealed form.
void Seal(const OpenBlock& open, const BlockLayout& layout, std::byte* sealed);

// Each writes the view's rows as floats, at their places in [32][head_size].
void ReadKeys(const BlockView& block, int head_size, float* keys);
void ReadValues(const BlockView& block, int head_size, float* values);

// Statistics of each channel of `keys`, [32][head_size].
void ChannelRanges(const float* keys, int head_size, float* least,
                   float* greatest);
void ChannelMeans(const float* keys, int head_size, float* means);

}  // namespace psa::kernels

#endif  // PSA_KERNELS_KV_BLOCK_H_
