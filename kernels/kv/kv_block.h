// The layout of a KV block: 32 tokens of one KV head in one layer.
//
// With D channels, a sealed block has these bytes, little-endian:
//
//   f16   keys    half[32][D]
//         values  half[32][D]
//   q8    keys    int8[32][D], half centre[D], half step[D]
//         values  int8[32][D], half step[32]
//   k6v4  rows    [32]{key nibbles[D], value nibbles[D]}; see NibbleAt
//         apart   a sketch (sketch_layout.h), then the values' half step[32]
//
// A q8 key is centre[channel] + step[channel] * code: a channel's keys often
// sit far from zero. A q8 value is step[token] * code.
//
// A k6v4 key has six bits. The top two are its code in the sketch, and it is
// least[channel] + step[channel] * (code + (nibble - 7.5) / 16). A k6v4 value
// is step[token] * (nibble - 7.5).
//
// Tokens are rows, so that a kernel can read some of a block's tokens and not
// the others. D is a multiple of 32, which makes every part a whole number of
// 64-byte lines.

#ifndef PSA_KERNELS_KV_KV_BLOCK_H_
#define PSA_KERNELS_KV_KV_BLOCK_H_

#include <cstddef>
#include <cstdint>

#include "base/float16.h"
#include "kernels/kv/kv_type.h"
#include "kernels/kv/sketch_layout.h"

namespace psa::kernels {

inline constexpr int kHeadSizeMultiple = 32;
inline constexpr int kMaxHeadSize = 512;

// See Backend::Hadamard. The scale is one over the size's root.
inline constexpr int kHadamardSize = 32;
inline constexpr float kHadamardScale = 0.176776695f;

// The middle of a nibble's sixteen levels.
inline constexpr float kNibbleZero = 7.5;

// Where a channel lies in a k6v4 key or value. Of each 32 channels, the first
// 16 are the low nibbles of 16 bytes, and the others their high nibbles.
constexpr BitPosition NibbleAt(int channel) {
  return {channel / 32 * 16 + channel % 16, channel % 32 / 16 * 4};
}

// Bit i stands for row i of a block.
using RowMask = uint32_t;

// The tokens [first_row, end_row) of a block. Other rows may hold anything.
struct BlockView {
  KvType type = KvType::kF16;
  const std::byte* keys = nullptr;
  const std::byte* values = nullptr;
  int first_row = 0;
  int end_row = kBlockTokens;
  // Only for a type that stores its sketch.
  const std::byte* sketch = nullptr;

  RowMask rows() const {
    return (uint64_t{1} << end_row) - (uint64_t{1} << first_row);
  }
};

// The block that a head is filling. It is always 16-bit.
struct OpenBlock {
  std::byte* keys = nullptr;
  std::byte* values = nullptr;

  BlockView View(int rows) const {
    return {KvType::kF16, keys, values, 0, rows};
  }
};

// Where a block is sealed.
struct SealedBlock {
  std::byte* block = nullptr;
  // Only for a type that stores its sketch.
  std::byte* sketch = nullptr;
};

struct BlockLayout {
  bool operator==(const BlockLayout&) const = default;

  KvType type = KvType::kF16;
  int head_size = 0;

  constexpr int elements() const { return kBlockTokens * head_size; }
  constexpr bool stores_sketch() const { return InfoOf(type).stores_sketch; }
  // The bytes of one token's key, or of its value, without any scales.
  constexpr int row_bytes() const {
    return head_size * InfoOf(type).channel_bits / 8;
  }
  // The bytes from one token's key to the next token's, and to its own value.
  constexpr int row_stride() const {
    return (type == KvType::kK6V4 ? 2 : 1) * row_bytes();
  }
  constexpr int values_offset() const {
    if (type == KvType::kK6V4) return row_bytes();
    return kBlockTokens * row_bytes() +
           head_size * InfoOf(type).channel_scale_bytes;
  }
  // The bytes of a block, and those that it stores apart.
  constexpr int bytes() const {
    return kBlockTokens * (2 * row_bytes() + InfoOf(type).token_scale_bytes) +
           head_size * InfoOf(type).channel_scale_bytes;
  }
  constexpr int sketch_bytes() const {
    return stores_sketch() ? sketch().bytes() + 2 * kBlockTokens : 0;
  }
  constexpr SketchLayout sketch() const { return {head_size}; }

  constexpr BlockView View(const std::byte* block,
                           const std::byte* sketch) const {
    return {.type = type,
            .keys = block,
            .values = block + values_offset(),
            .sketch = sketch};
  }

  // The scales of a q8 block's keys.
  const Half* KeyCentres(const BlockView& block) const {
    return HalvesAt(block.keys, elements());
  }
  const Half* KeySteps(const BlockView& block) const {
    return KeyCentres(block) + head_size;
  }
  // The scales of a q8 or k6v4 block's values.
  const Half* ValueSteps(const BlockView& block) const {
    return block.type == KvType::kK6V4
               ? HalvesAt(block.sketch, sketch().bytes())
               : HalvesAt(block.values, elements());
  }
};

// Stores one token's key and value.
void WriteRow(const float* key, const float* value, int head_size, int row,
              const OpenBlock& block);

// Writes a full open block in its sealed form.
void Seal(const OpenBlock& open, const BlockLayout& layout,
          const SealedBlock& sealed);

// Each writes the view's rows as floats, at their places in [32][head_size].
void ReadKeys(const BlockView& block, int head_size, float* keys);
void ReadValues(const BlockView& block, int head_size, float* values);

// Statistics of each channel of `keys`, [32][head_size].
void ChannelRanges(const float* keys, int head_size, float* least,
                   float* greatest);
void ChannelMeans(const float* keys, int head_size, float* means);

// Writes one token's 2-bit codes into a sketch.
void WriteSketchCodes(const int32_t* codes, int head_size, int row,
                      std::byte* sketch);
// Writes a sketch's mean of `values`, [32][head_size].
void WriteMeanValue(const float* values, int head_size, std::byte* sketch);

}  // namespace psa::kernels

#endif  // PSA_KERNELS_KV_KV_BLOCK_H_
