#include "kernels/kv_block.h"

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
    float reach = 0;
    for (int c = 0; c < head_size; ++c) {
      reach = std::max(reach, std::abs(value[c]));
    }
    steps[row] = StepFor(reach);
    const float per_step = 1 / HalfToFloat(steps[row]);
    for (int c = 0; c < head_size; ++c) {
      codes[row * head_size + c] = NearestCode(value[c] * per_step);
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

void Seal(const OpenBlock& open, const BlockLayout& layout, std::byte* sealed) {
  std::byte* const values = sealed + layout.key_bytes();
  if (layout.type == KvType::kF16) {
    std::memcpy(sealed, open.keys, layout.key_bytes());
    std::memcpy(values, open.values, layout.value_bytes());
    return;
  }
  float floats[kBlockTokens * kMaxHeadSize];
  ReadKeys(open.View(kBlockTokens), layout.head_size, floats);
  QuantizeKeys(floats, layout.head_size, sealed);
  ReadValues(open.View(kBlockTokens), layout.head_size, floats);
  QuantizeValues(floats, layout.head_size, values);
}

void ReadKeys(const BlockView& block, int head_size, float* keys) {
  if (block.type == KvType::kF16) {
    ReadHalves(block, block.keys, head_size, keys);
    return;
  }
  const BlockLayout layout{block.type, head_size};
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
    for (int i = row * head_size; i < (row + 1) * head_size; ++i) {
      values[i] = step * codes[i];
    }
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

}  // namespace psa::kernels
