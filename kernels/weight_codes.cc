#include "kernels/weight_codes.h"

#include <cstring>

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
    for (int start = 0; start < info.run_weights; start += format.group_size) {
      const int group = start / format.group_size;
      const float scale = HalfToFloat(run.scale) * run.group_scales[group];
      const float offset = HalfToFloat(run.offset) * run.group_offsets[group];
      for (int i = start; i < start + format.group_size; ++i) {
        const int level =
            format.uses_table ? kLevelTable[run.codes[i]] : run.codes[i];
        weights[first + i] = scale * (level - format.zero) + offset;
      }
    }
  }
}

}  // namespace psa::kernels
