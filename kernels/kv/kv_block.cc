#include "kernels/kv/kv_block.h"

#include <algorithm>
#include <cmath>
#include <cstring>

namespace psa::kernels {
namespace {

constexpr int kLargestCode = 127;

// A step that is not below `reach / 127`, so that no code is clipped, and not
// 0.
Half StepFor(float reach) { return FloatToHalf(reach / kLargestCode) + 1; }

int8_t NearestCode(float steps) {
  // Truncation rounds down once the number is positive.
  return static_cast<int8_t>(static_cast<int>(steps + 128.5f) - 128);
}

float LargestMagnitude(const float* values, int count) {
  float reach = 0;
  for (int i = 0; i < count; ++i) reach = std::max(reach, std::abs(values[i]));
  return reach;
}

void QuantizeKeys(const float* keys, int head_size, std::byte* out) {
  auto* codes = reinterpret_cast<int8_t*>(out);
  auto* centres = reinterpret_cast<Half*>(out + kBlockTokens * head_size);
  Half* steps = centres + head_size;
  float least[kMaxHeadSize], greatest[kMaxHeadSize];
  float centre[kMaxHeadSize], per_step[kMaxHeadSize];
  ChannelRanges(keys, head_size, least, greatest);
  for (int c = 0; c < head_size; ++c) {
    centres[c] = FloatToHalf((least[c] + greatest[c]) / 2);
    centre[c] = HalfToFloat(centres[c]);
    steps[c] = StepFor(std::max(greatest[c] - centre[c], centre[c] - least[c]));
    per_step[c] = 1 / HalfToFloat(steps[c]);
  }
  for (int at = 0; at < kBlockTokens * head_size; at += head_size) {
    for (int c = 0; c < head_size; ++c) {
      codes[at + c] = NearestCode((keys[at + c] - centre[c]) * per_step[c]);
    }
  }
}

void QuantizeValues(const float* values, int head_size, std::byte* out) {
  auto* codes = reinterpret_cast<int8_t*>(out);
  auto* steps = reinterpret_cast<Half*>(out + kBlockTokens * head_size);
  for (int row = 0; row < kBlockTokens; ++row) {
    const float* value = values + row * head_size;
    steps[row] = StepFor(LargestMagnitude(value, head_size));
    const float per_step = 1 / HalfToFloat(steps[row]);
    for (int c = 0; c < head_size; ++c) {
      codes[row * head_size + c] = NearestCode(value[c] * per_step);
    }
  }
}

// Writes the low four bits of each of a row's codes.
void PackNibbles(const int32_t* codes, int head_size, std::byte* row) {
  for (int first = 0; first < head_size; first += 32) {
    for (int c = first; c < first + 16; ++c) {
      row[NibbleAt(c).byte] =
          static_cast<std::byte>((codes[c] & 15) | codes[c + 16] << 4);
    }
  }
}

int BitsAt(const std::byte* start, BitPosition at, int bits) {
  return std::to_integer<int>(start[at.byte]) >> at.shift & ((1 << bits) - 1);
}

// A channel's 64 levels span its range. The sketch has the middle of the lowest
// 16, and the step grows by what rounding that to a half has lost.
void QuantizeKeysToSixBits(const float* keys, const BlockLayout& layout,
                           const SealedBlock& sealed) {
  const int size = layout.head_size;
  auto* const scales = reinterpret_cast<Half*>(sealed.sketch);
  float least[kMaxHeadSize], greatest[kMaxHeadSize];
  float origin[kMaxHeadSize], per_level[kMaxHeadSize];
  ChannelRanges(keys, size, least, greatest);
  for (int c = 0; c < size; ++c) {
    scales[c] = FloatToHalf(least[c] + (greatest[c] - least[c]) / 8);
    origin[c] = HalfToFloat(scales[c]);
    const float level =
        std::max((origin[c] - least[c]) / 8, (greatest[c] - origin[c]) / 56);
    scales[size + c] = FloatToHalf(16 * level) + 1;
    per_level[c] = 16 / HalfToFloat(scales[size + c]);
  }
  for (int row = 0; row < kBlockTokens; ++row) {
    int32_t codes[kMaxHeadSize], tops[kMaxHeadSize];
    for (int c = 0; c < size; ++c) {
      const float levels = (keys[row * size + c] - origin[c]) * per_level[c];
      codes[c] = std::clamp(static_cast<int>(levels + 8), 0, 63);
      tops[c] = codes[c] >> 4;
    }
    PackNibbles(codes, size, sealed.block + row * layout.row_stride());
    WriteSketchCodes(tops, size, row, sealed.sketch);
  }
}

void QuantizeValuesToFourBits(const float* values, const BlockLayout& layout,
                              const SealedBlock& sealed) {
  const int size = layout.head_size;
  auto* const steps =
      reinterpret_cast<Half*>(sealed.sketch + layout.sketch().bytes());
  WriteMeanValue(values, size, sealed.sketch);
  std::byte* out = sealed.block + layout.values_offset();
  for (int row = 0; row < kBlockTokens; ++row, values += size) {
    steps[row] = FloatToHalf(LargestMagnitude(values, size) / 8) + 1;
    const float per_step = 1 / HalfToFloat(steps[row]);
    int32_t codes[kMaxHeadSize];
    for (int c = 0; c < size; ++c)
      codes[c] = std::clamp(static_cast<int>(values[c] * per_step + 8), 0, 15);
    PackNibbles(codes, size, out + row * layout.row_stride());
  }
}

void ReadSixBitKeys(const BlockView& block, const BlockLayout& layout,
                    float* keys) {
  const int size = layout.head_size;
  float least[kMaxHeadSize], step[kMaxHeadSize];
  const Half* const scales = HalvesAt(block.sketch, 0);
  std::transform(scales, scales + size, least, HalfToFloat);
  std::transform(scales + size, scales + 2 * size, step, HalfToFloat);
  const std::byte* const tops = block.sketch + layout.sketch().codes();
  for (int row = block.first_row; row < block.end_row; ++row) {
    const std::byte* const nibbles = block.keys + row * layout.row_stride();
    for (int c = 0; c < size; ++c) {
      const int code = 16 * BitsAt(tops, SketchCodeAt(row, c), 2) +
                       BitsAt(nibbles, NibbleAt(c), 4);
      keys[row * size + c] = least[c] + step[c] * ((code - kNibbleZero) / 16);
    }
  }
}

void ReadHalves(const BlockView& block, const std::byte* part, int head_size,
                float* out) {
  const auto* halves = reinterpret_cast<const Half*>(part);
  for (int i = block.first_row * head_size; i < block.end_row * head_size;
       ++i) {
    out[i] = HalfToFloat(halves[i]);
  }
}

}  // namespace

void WriteRow(const float* key, const float* value, int head_size, int row,
              const OpenBlock& block) {
  std::transform(key, key + head_size,
                 reinterpret_cast<Half*>(block.keys) + row * head_size,
                 FloatToHalf);
  std::transform(value, value + head_size,
                 reinterpret_cast<Half*>(block.values) + row * head_size,
                 FloatToHalf);
}

void Seal(const OpenBlock& open, const BlockLayout& layout,
          const SealedBlock& sealed) {
  std::byte* const sealed_values = sealed.block + layout.values_offset();
  if (layout.type == KvType::kF16) {
    std::memcpy(sealed.block, open.keys, layout.bytes() / 2);
    std::memcpy(sealed_values, open.values, layout.bytes() / 2);
    return;
  }
  float floats[kBlockTokens * kMaxHeadSize];
  ReadKeys(open.View(kBlockTokens), layout.head_size, floats);
  if (layout.type == KvType::kQ8) {
    QuantizeKeys(floats, layout.head_size, sealed.block);
  } else {
    QuantizeKeysToSixBits(floats, layout, sealed);
  }
  ReadValues(open.View(kBlockTokens), layout.head_size, floats);
  if (layout.type == KvType::kQ8) {
    QuantizeValues(floats, layout.head_size, sealed_values);
  } else {
    QuantizeValuesToFourBits(floats, layout, sealed);
  }
}

void ReadKeys(const BlockView& block, int head_size, float* keys) {
  if (block.type == KvType::kF16) {
    ReadHalves(block, block.keys, head_size, keys);
    return;
  }
  const BlockLayout layout{block.type, head_size};
  if (block.type == KvType::kK6V4) return ReadSixBitKeys(block, layout, keys);
  const auto* codes = reinterpret_cast<const int8_t*>(block.keys);
  float centre[kMaxHeadSize], step[kMaxHeadSize];
  std::transform(layout.KeyCentres(block), layout.KeyCentres(block) + head_size,
                 centre, HalfToFloat);
  std::transform(layout.KeySteps(block), layout.KeySteps(block) + head_size,
                 step, HalfToFloat);
  for (int row = block.first_row; row < block.end_row; ++row) {
    for (int c = 0; c < head_size; ++c) {
      keys[row * head_size + c] =
          centre[c] + step[c] * codes[row * head_size + c];
    }
  }
}

void ReadValues(const BlockView& block, int head_size, float* values) {
  if (block.type == KvType::kF16) {
    ReadHalves(block, block.values, head_size, values);
    return;
  }
  const BlockLayout layout{block.type, head_size};
  const auto* codes = reinterpret_cast<const int8_t*>(block.values);
  for (int row = block.first_row; row < block.end_row; ++row) {
    const float step = HalfToFloat(layout.ValueSteps(block)[row]);
    float* const value = values + row * head_size;
    if (block.type == KvType::kQ8) {
      for (int c = 0; c < head_size; ++c)
        value[c] = step * codes[row * head_size + c];
      continue;
    }
    const std::byte* const nibbles = block.values + row * layout.row_stride();
    for (int c = 0; c < head_size; ++c)
      value[c] = step * (BitsAt(nibbles, NibbleAt(c), 4) - kNibbleZero);
  }
}

void ChannelRanges(const float* keys, int head_size, float* least,
                   float* greatest) {
  std::copy_n(keys, head_size, least);
  std::copy_n(keys, head_size, greatest);
  for (int row = 1; row < kBlockTokens; ++row) {
    for (int c = 0; c < head_size; ++c) {
      const float key = keys[row * head_size + c];
      least[c] = key < least[c] ? key : least[c];
      greatest[c] = key > greatest[c] ? key : greatest[c];
    }
  }
}

void ChannelMeans(const float* keys, int head_size, float* means) {
  std::fill_n(means, head_size, 0.0f);
  for (int row = 0; row < kBlockTokens; ++row) {
    for (int c = 0; c < head_size; ++c) {
      means[c] += keys[row * head_size + c] / kBlockTokens;
    }
  }
}

void WriteSketchCodes(const int32_t* codes, int head_size, int row,
                      std::byte* sketch) {
  std::byte* const out = sketch + SketchLayout{head_size}.codes();
  for (int first = 0; first < head_size; first += 16) {
    for (int c = first; c < first + 4; ++c) {
      out[SketchCodeAt(row, c).byte] =
          static_cast<std::byte>(codes[c] | codes[c + 4] << 2 |
                                 codes[c + 8] << 4 | codes[c + 12] << 6);
    }
  }
}

void WriteMeanValue(const float* values, int head_size, std::byte* sketch) {
  float means[kMaxHeadSize];
  ChannelMeans(values, head_size, means);
  std::transform(
      means, means + head_size,
      reinterpret_cast<Half*>(sketch + SketchLayout{head_size}.mean_value()),
      FloatToHalf);
}

}  // namespace psa::kernels
