#include "kernels/weights/weight_codes.h"

#include <bit>
#include <cmath>
#include <cstring>

#include "kernels/weights/iq_grids.h"

namespace psa::kernels {
namespace {

template <typename T>
T LoadUnaligned(const void* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof(value));
  return value;
}

// Walks through the fields of a run in the order that the file has them.
class RunReader {
 public:
  explicit RunReader(const std::byte* bytes)
      : next_(reinterpret_cast<const uint8_t*>(bytes)) {}

  const uint8_t* Bytes(int count) { return (next_ += count) - count; }
  Half Scale() { return LoadUnaligned<Half>(Bytes(sizeof(Half))); }
  // The K types store the amount to subtract.
  Half NegatedScale() { return Scale() ^ 0x8000; }

  // Reads `kCount` fields of `kBits` bits into `out`, at bit `kShift` (0 starts
  // afresh). They lie in stripes of `kStripe` bytes: first the lowest field of
  // each byte of a stripe, then the next field of each, and so on.
  template <int kCount, int kBits, int kStripe, int kShift = 0, typename T>
  void Fields(T* __restrict out) {
    for (int stripe = 0; stripe < kCount * kBits / 8 / kStripe; ++stripe) {
      const uint8_t* __restrict bytes = Bytes(kStripe);
      for (int bit = 0; bit < 8; bit += kBits) {
        for (int i = 0; i < kStripe; ++i, ++out) {
          const int field = bytes[i] >> bit & ((1 << kBits) - 1);
          *out = static_cast<T>(kShift == 0 ? field : *out | field << kShift);
        }
      }
    }
  }

  // The same, where the high bits come before the low ones in the file.
  template <int kCount, int kLowBits, int kLowStripe, int kHighBits,
            int kHighStripe, typename T>
  void HighThenLowFields(T* out) {
    RunReader high = *this;
    Bytes(kCount * kHighBits / 8);
    Fields<kCount, kLowBits, kLowStripe>(out);
    high.Fields<kCount, kHighBits, kHighStripe, kLowBits>(out);
  }

 private:
  const uint8_t* next_;
};

// Q4_K and Q5_K begin with two scales, then sixteen 6-bit factors in 12 bytes.
void ReadSixBitFactors(RunReader& in, CodeRun& run) {
  run.scale = in.Scale();
  run.offset = in.NegatedScale();
  const uint8_t* bytes = in.Bytes(12);
  for (int i = 0; i < 4; ++i) {
    run.group_scales[i] = bytes[i] & 63;
    run.group_offsets[i] = bytes[4 + i] & 63;
    run.group_scales[4 + i] = (bytes[8 + i] & 15) | (bytes[i] >> 6) << 4;
    run.group_offsets[4 + i] = bytes[8 + i] >> 4 | (bytes[4 + i] >> 6) << 4;
  }
}

void CentreSixBitScales(std::span<int8_t> scales) {
  for (int8_t& scale : scales) scale -= 32;
}

// The IQ1 to IQ3 types. Eight weights are one or two entries of a grid, and
// their signs.

// Each entry of a grid, with a byte for each weight.
template <typename Entry, size_t kCount>
constexpr std::array<Entry, kCount> Widen(const uint16_t (&grid)[kCount]) {
  constexpr int kBits = 16 / sizeof(Entry);
  std::array<Entry, kCount> wide = {};
  for (size_t at = 0; at < kCount; ++at) {
    for (size_t i = 0; i < sizeof(Entry); ++i)
      wide[at] |= static_cast<Entry>(grid[at] >> kBits * i & ((1 << kBits) - 1))
                  << 8 * i;
  }
  return wide;
}

constexpr auto kIq1 = Widen<uint64_t>(kIq1SGrid);
constexpr auto kIq2Xxs = Widen<uint64_t>(kIq2XxsGrid);
constexpr auto kIq2Xs = Widen<uint64_t>(kIq2XsGrid);
constexpr auto kIq2S = Widen<uint64_t>(kIq2SGrid);
constexpr auto kIq3Xxs = Widen<uint32_t>(kIq3XxsGrid);
constexpr auto kIq3S = Widen<uint32_t>(kIq3SGrid);

// Writes the codes 8 * octet and on. Bit i of `signs` is the i-th one's.
void PutOctet(int octet, uint64_t ranks, uint8_t signs, int sign_bit,
              CodeRun& run) {
  constexpr uint64_t kOnes = 0x0101010101010101;
  const uint64_t own_bits = signs * kOnes & 0x8040201008040201;
  ranks |= ((own_bits + 0x7f * kOnes) >> 7 & kOnes) << sign_bit;
  std::memcpy(&run.codes[8 * octet], &ranks, sizeof(ranks));
}

// Seven signs are stored, and the eighth makes the number of minuses even.
uint8_t SevenSigns(uint32_t bits) {
  return (bits & 127) | std::popcount(bits & 127) << 7;
}

int8_t OddScale(uint32_t field) { return 2 * field + 1; }

int Nibble(const uint8_t* bytes, int index) {
  return bytes[index / 2] >> index % 2 * 4 & 15;
}

void UnpackIq1(TensorType type, RunReader in, CodeRun& run) {
  if (type == TensorType::kIQ1_S) {
    run.scale = in.Scale();
    const uint8_t* low = in.Bytes(32);
    const uint8_t* words = in.Bytes(16);
    for (int i = 0; i < 32; ++i) {
      const auto word = LoadUnaligned<uint16_t>(words + i / 4 * 2);
      PutOctet(i, kIq1[low[i] | (word >> i % 4 * 3 & 7) << 8],
               word >> 15 != 0 ? 0xff : 0, 2, run);
      run.group_scales[i / 2] = OddScale(word >> 12 & 7);
    }
    return;
  }
  const uint8_t* low = in.Bytes(32);
  const uint8_t* high = in.Bytes(16);
  for (int i = 0; i < 32; ++i) {
    const int field = Nibble(high, i);
    PutOctet(i, kIq1[low[i] | (field & 7) << 8], field >= 8 ? 0xff : 0, 2, run);
  }
  // Each word has four groups' scales, and a quarter of the run's.
  run.scale = 0;
  for (int i = 0; i < 4; ++i) {
    const auto word = LoadUnaligned<uint16_t>(in.Bytes(2));
    run.scale |= word >> 12 << 4 * i;
    for (int j = 0; j < 4; ++j)
      run.group_scales[4 * i + j] = OddScale(word >> 3 * j & 7);
  }
}

void UnpackIq2(TensorType type, RunReader in, CodeRun& run) {
  run.scale = in.Scale();
  const uint8_t* bytes = in.Bytes(64);
  if (type == TensorType::kIQ2_XXS) {
    for (int i = 0; i < 32; ++i) {
      const uint8_t* group = bytes + i / 4 * 8;
      const auto word = LoadUnaligned<uint32_t>(group + 4);
      PutOctet(i, kIq2Xxs[group[i % 4]], SevenSigns(word >> i % 4 * 7), 2, run);
      run.group_scales[i / 2] = OddScale(word >> 28);
    }
    return;
  }
  if (type == TensorType::kIQ2_XS) {
    for (int i = 0; i < 32; ++i) {
      const auto word = LoadUnaligned<uint16_t>(bytes + 2 * i);
      PutOctet(i, kIq2Xs[word & 511], SevenSigns(word >> 9), 2, run);
    }
  } else {
    const uint8_t* high = in.Bytes(8);
    for (int i = 0; i < 32; ++i) {
      PutOctet(i, kIq2S[bytes[i] | (high[i / 4] >> i % 4 * 2 & 3) << 8],
               bytes[32 + i], 2, run);
    }
  }
  const uint8_t* scales = in.Bytes(8);
  for (int i = 0; i < 16; ++i)
    run.group_scales[i] = OddScale(Nibble(scales, i));
}

void UnpackIq3(TensorType type, RunReader in, CodeRun& run) {
  run.scale = in.Scale();
  const uint8_t* low = in.Bytes(64);
  if (type == TensorType::kIQ3_XXS) {
    const uint8_t* words = in.Bytes(32);
    for (int i = 0; i < 32; ++i) {
      const auto word = LoadUnaligned<uint32_t>(words + i / 4 * 4);
      PutOctet(i, kIq3Xxs[low[2 * i]] | uint64_t{kIq3Xxs[low[2 * i + 1]]} << 32,
               SevenSigns(word >> i % 4 * 7), 3, run);
      run.group_scales[i / 4] = OddScale(word >> 28);
    }
    return;
  }
  const uint8_t* high = in.Bytes(8);
  const uint8_t* signs = in.Bytes(32);
  const uint8_t* scales = in.Bytes(4);
  const auto quad = [&](int i) -> uint64_t {
    return kIq3S[low[i] | (high[i / 8] >> i % 8 & 1) << 8];
  };
  for (int i = 0; i < 32; ++i)
    PutOctet(i, quad(2 * i) | quad(2 * i + 1) << 32, signs[i], 3, run);
  for (int i = 0; i < 8; ++i) run.group_scales[i] = OddScale(Nibble(scales, i));
}

float FloatWeight(TensorType type, const std::byte* bytes) {
  if (type == TensorType::kF32) return LoadUnaligned<float>(bytes);
  const auto bits = LoadUnaligned<uint16_t>(bytes);
  return type == TensorType::kF16 ? HalfToFloat(bits) : Bfloat16ToFloat(bits);
}

}  // namespace

void UnpackRun(TensorType type, const std::byte* bytes, CodeRun& run) {
  using enum TensorType;
  RunReader in(bytes);
  uint8_t* const codes = run.codes.data();
  run.offset = 0;
  run.group_scales.fill(1);
  run.group_offsets.fill(1);
  switch (type) {
    case kQ4_0:
    case kQ4_1:
    case kIQ4_NL:
      run.scale = in.Scale();
      if (type == kQ4_1) run.offset = in.Scale();
      in.Fields<32, 4, 16>(codes);
      break;
    case kQ5_0:
    case kQ5_1:
      run.scale = in.Scale();
      if (type == kQ5_1) run.offset = in.Scale();
      in.HighThenLowFields<32, 4, 16, 1, 1>(codes);
      break;
    case kQ8_0:
      run.scale = in.Scale();
      in.Fields<32, 8, 32>(codes);
      for (int i = 0; i < 32; ++i) codes[i] ^= 128;
      break;
    case kQ2_K:
      for (int group = 0; group < 16; ++group) {
        const uint8_t factors = *in.Bytes(1);
        run.group_scales[group] = factors & 15;
        run.group_offsets[group] = factors >> 4;
      }
      in.Fields<256, 2, 32>(codes);
      run.scale = in.Scale();
      run.offset = in.NegatedScale();
      break;
    case kQ3_K:
      in.HighThenLowFields<256, 2, 32, 1, 32>(codes);
      in.Fields<16, 4, 8>(run.group_scales.data());
      in.Fields<16, 2, 4, 4>(run.group_scales.data());
      CentreSixBitScales(run.group_scales);
      run.scale = in.Scale();
      break;
    case kQ4_K:
      ReadSixBitFactors(in, run);
      in.Fields<256, 4, 32>(codes);
      break;
    case kQ5_K:
      ReadSixBitFactors(in, run);
      in.HighThenLowFields<256, 4, 32, 1, 32>(codes);
      break;
    case kQ6_K:
      in.Fields<256, 4, 64>(codes);
      in.Fields<256, 2, 32, 4>(codes);
      in.Fields<16, 8, 16>(run.group_scales.data());
      run.scale = in.Scale();
      break;
    case kIQ4_XS:
      run.scale = in.Scale();
      in.HighThenLowFields<8, 4, 1, 2, 1>(run.group_scales.data());
      CentreSixBitScales(run.group_scales);
      in.Fields<256, 4, 16>(codes);
      break;
    case kIQ1_S:
    case kIQ1_M:
      return UnpackIq1(type, in, run);
    case kIQ2_XXS:
    case kIQ2_XS:
    case kIQ2_S:
      return UnpackIq2(type, in, run);
    case kIQ3_XXS:
    case kIQ3_S:
      return UnpackIq3(type, in, run);
    case kMXFP4:
      run.scale = *in.Bytes(1);
      in.Fields<32, 4, 16>(codes);
      break;
    case kF32:
    case kF16:
    case kBF16:
      break;
  }
}

void DequantizeRow(const Tensor& tensor, int64_t row,
                   std::span<float> weights) {
  const TensorTypeInfo info = InfoOf(tensor.type);
  const CodeFormat format = FormatOf(tensor.type);
  const std::byte* bytes = tensor.row(row);
  CodeRun run;
  for (int64_t first = 0; first < tensor.columns;
       first += info.run_weights, bytes += info.run_bytes) {
    if (format.bits == 0) {
      weights[first] = FloatWeight(tensor.type, bytes);
      continue;
    }
    UnpackRun(tensor.type, bytes, run);
    const float run_scale = format.exponent_scale
                                ? std::ldexp(format.unit, run.scale - 127)
                                : format.unit * HalfToFloat(run.scale);
    for (int start = 0; start < info.run_weights; start += format.group_size) {
      const int group = start / format.group_size;
      const float scale = run_scale * run.group_scales[group];
      const float offset = HalfToFloat(run.offset) * run.group_offsets[group];
      for (int i = start; i < start + format.group_size; ++i) {
        const int level =
            format.uses_table ? format.table[run.codes[i]] : run.codes[i];
        weights[first + i] = scale * (level - format.zero) + offset;
      }
    }
  }
}

}  // namespace psa::kernels
