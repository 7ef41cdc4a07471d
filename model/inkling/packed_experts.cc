#include "model/inkling/packed_experts.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <span>

#include "base/float16.h"
#include "model/quantize/encode.h"

namespace psa::model {
namespace {

constexpr TensorType kUnpacked = TensorType::kQ8_0;
// The weights that share a scale.
constexpr int kNvfp4Run = 16, kMxfp8Run = 32;

// The value of each code of a small float that has no infinity.
template <int kExponentBits, int kFractionBits>
auto SmallFloats() {
  constexpr int kSign = 1 << (kExponentBits + kFractionBits);
  constexpr int kOne = 1 << kFractionBits;
  constexpr int kBias = (1 << (kExponentBits - 1)) - 1;
  std::array<float, 2 * kSign> values;
  for (int code = 0; code < kSign; ++code) {
    const int exponent = code / kOne, fraction = code % kOne;
    values[code] = std::ldexp(exponent > 0 ? kOne + fraction : fraction,
                              std::max(exponent, 1) - kBias - kFractionBits);
    values[kSign + code] = -values[code];
  }
  return values;
}

float E4M3(uint8_t code) {
  static const auto kValues = SmallFloats<4, 3>();
  return (code & 127) == 127 ? NAN : kValues[code];
}

void ReadNvfp4(const char* codes, const char* scales, float factor,
               std::span<float> row) {
  static const auto kE2M1 = SmallFloats<2, 1>();
  for (size_t at = 0; at < row.size(); at += kNvfp4Run) {
    const float scale = E4M3(*scales++) * factor;
    for (size_t i = at; i < at + kNvfp4Run; i += 2) {
      const uint8_t pair = *codes++;
      row[i] = kE2M1[pair & 15] * scale;
      row[i + 1] = kE2M1[pair >> 4] * scale;
    }
  }
}

void ReadMxfp8(const char* codes, const char* scales, std::span<float> row) {
  for (size_t at = 0; at < row.size(); at += kMxfp8Run) {
    const float scale = std::ldexp(1.0f, static_cast<uint8_t>(*scales++) - 127);
    for (float& weight : row.subspan(at, kMxfp8Run))
      weight = E4M3(*codes++) * scale;
  }
}

void Encode(std::span<float> row, std::byte* to) {
  bool sound = true;
  for (const float weight : row) sound &= std::abs(weight) <= kLargestWeight;
  if (!sound) std::ranges::fill(row, 0);
  EncodeWeights(kUnpacked, row, to);
  // The first run's scale keeps a damaged row as visible as it is in floats.
  constexpr Half kNan = 0x7e00;
  if (!sound) std::memcpy(to, &kNan, sizeof kNan);
}

}  // namespace

PackedExperts::PackedExperts(Binder& binder, const TensorName& name,
                             int64_t experts, int64_t rows, int64_t columns)
    : rows_(rows), columns_(columns) {
  if (!binder.Has(name + "_scale") || columns % kMxfp8Run != 0) {
    floats_ = binder.Stacked(name, {experts, rows, columns});
    return;
  }
  const bool nvfp4 = binder.Has(name + "_amax");
  codes_ = binder.Bytes(name, {experts, rows, nvfp4 ? columns / 2 : columns});
  scales_ =
      binder.Bytes(name + "_scale",
                   {experts, rows, columns / (nvfp4 ? kNvfp4Run : kMxfp8Run)});
  if (!nvfp4) return;
  factors_ = binder.Floats(name + "_amax", {experts});
  for (const float denominator :
       binder.Floats(name + "_outer_scale_denominator", {1})) {
    for (float& factor : factors_) factor /= denominator;
  }
}

WeightMatrix PackedExperts::Rows(int64_t expert, int first, int step) const {
  if (codes_.empty()) {
    const Tensor own = floats_.Slice(expert * rows_, rows_);
    return step == 1 ? WeightMatrix{own}
                     : RowsOfGroups(own, step, {{first, 1}});
  }
  const bool nvfp4 = !factors_.empty();
  const float factor = nvfp4 ? factors_[expert] : 1;
  const int64_t rows = rows_, row_codes = nvfp4 ? columns_ / 2 : columns_,
                row_scales = columns_ / (nvfp4 ? kNvfp4Run : kMxfp8Run);
  const absl::string_view codes = codes_.substr(expert * rows * row_codes,
                                                rows * row_codes),
                          scales = scales_.substr(expert * rows * row_scales,
                                                  rows * row_scales);
  const Tensor shape = {kUnpacked, rows / step, columns_};
  const auto rearrange = [=](std::byte* to) {
    std::vector<float> weights(shape.columns);
    for (int64_t row = first; row < rows;
         row += step, to += shape.row_bytes()) {
      if (nvfp4) {
        ReadNvfp4(&codes[row * row_codes], &scales[row * row_scales], factor,
                  weights);
      } else {
        ReadMxfp8(&codes[row * row_codes], &scales[row * row_scales], weights);
      }
      Encode(weights, to);
    }
  };
  return {shape, rearrange, {codes, scales}};
}

std::optional<Tensor> UnpackedExperts(const StoredTensors& tensors,
                                      const std::string& name) {
  const StoredTensor& codes = tensors.at(name);
  if (!codes.raw || !tensors.contains(name + "_scale")) return std::nullopt;
  const int64_t row_bytes = codes.shape.back();
  return Tensor{kUnpacked, std::ssize(codes.bytes) / row_bytes,
                tensors.contains(name + "_amax") ? 2 * row_bytes : row_bytes};
}

}  // namespace psa::model
