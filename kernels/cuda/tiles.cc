#include "kernels/cuda/tiles.h"

#include <algorithm>
#include <cstring>
#include <iterator>

#include "kernels/weights/weight_codes.h"

namespace psa::kernels::cuda {
namespace {

constexpr int FormatIndex(TensorType type) {
  const CodeFormat code = FormatOf(type);
  const TileFormat format = {code.bits,       code.group_size,
                             code.has_offset, code.has_group_factors,
                             code.uses_table, code.exponent_scale};
  return std::find(std::begin(kTileFormats), std::end(kTileFormats), format) -
         std::begin(kTileFormats);
}

static_assert(std::all_of(std::begin(kTensorTypes), std::end(kTensorTypes),
                          [](const TensorTypeInfo& info) {
                            return info.run_weights == 1 ||
                                   FormatIndex(info.type) <
                                       std::ssize(kTileFormats);
                          }),
              "every quantised type needs an entry in kTileFormats");

// Writes one row's part of a tile, which starts as zeros.
class TileRow {
 public:
  TileRow(const TileFormat& format, uint32_t* tile, int row)
      : format_(format), tile_(tile), quad_(row % 8), lower_(row / 8) {}

  // The 16 codes from `column`.
  void PutCodes(int column, const uint8_t* codes) {
    const int fragment = column / 16 * 2 + lower_;
    uint32_t by_lane[4];
    std::memcpy(by_lane, codes, sizeof(by_lane));
    const int low = format_.low_bits();
    PutField(by_lane, 0, low, 0, fragment);
    if (format_.high_bits() > 0)
      PutField(by_lane, low, format_.high_bits(), 2 * low, fragment);
  }

  // Those of the tile's group `group`, which is the run's `in_run`.
  void PutFactors(int group, const CodeRun& run, int in_run) {
    const bool bytes = format_.has_factors;
    const auto put = [&](int first_word, Half half, uint8_t byte) {
      const int bit = group * (bytes ? 8 : 16);
      Factor(first_word + bit / 32) |= (bytes ? uint32_t{byte} : half)
                                       << bit % 32;
    };
    put(0, run.scale, run.group_scales[in_run]);
    if (format_.has_offset)
      put(format_.scale_words(), run.offset, run.group_offsets[in_run]);
    if (bytes)
      Factor(format_.factor_words() - 1) = run.scale | uint32_t{run.offset}
                                                           << 16;
  }

 private:
  // Moves `bits` bits of each code, from bit `from`, into a plane of words.
  void PutField(const uint32_t (&by_lane)[4], int from, int bits,
                int first_word, int fragment) {
    const int word = first_word + fragment * bits / 8;
    const uint32_t mask = 0x01010101u * ((1 << bits) - 1);
    uint32_t* const out = tile_ + (word / 2 * 32 + 4 * quad_) * 2 + word % 2;
    for (int t = 0; t < 4; ++t)
      out[2 * t] |= (by_lane[t] >> from & mask) << (fragment * bits % 8);
  }

  uint32_t& Factor(int word) {
    return tile_[(format_.code_pairs() + word * 8 + quad_) * 2 + lower_];
  }

  const TileFormat format_;
  uint32_t* const tile_;
  const int quad_;
  const int lower_;
};

}  // namespace

Weights DescribeWeights(const Tensor& tensor) {
  const CodeFormat code = FormatOf(tensor.type);
  Weights weights = {.format = FormatIndex(tensor.type),
                     .rows = static_cast<int>(tensor.rows),
                     .columns = static_cast<int>(tensor.columns),
                     .zero = static_cast<float>(code.zero),
                     .unit = code.unit};
  std::memcpy(weights.table, code.table.data(), sizeof(weights.table));
  if (tensor.type == TensorType::kF32) weights.format = kFloatWeights;
  if (tensor.type == TensorType::kF16) weights.format = kHalfWeights;
  if (tensor.type == TensorType::kBF16) weights.format = kBfloatWeights;
  return weights;
}

int64_t DeviceBytes(const Tensor& tensor) {
  const Weights weights = DescribeWeights(tensor);
  if (!weights.tiled()) return tensor.bytes();
  return weights.panels() * PanelPairs(weights) * sizeof(uint2);
}

void PackPanel(const Tensor& tensor, int panel, std::span<uint32_t> words) {
  const TensorTypeInfo info = InfoOf(tensor.type);
  const TileFormat format = kTileFormats[FormatIndex(tensor.type)];
  const int tile_words = 2 * format.pairs();
  std::ranges::fill(words, 0);
  const int64_t first_row = int64_t{panel} * kTileRows;
  CodeRun run;
  for (int row = 0; row < kTileRows && first_row + row < tensor.rows; ++row) {
    const std::byte* bytes = tensor.row(first_row + row);
    for (int first = 0; first < tensor.columns;
         first += info.run_weights, bytes += info.run_bytes) {
      UnpackRun(tensor.type, bytes, run);
      for (int at = 0, in_run = 0; at < info.run_weights;
           at += format.group_size, ++in_run) {
        const int column = (first + at) % kTileColumns;
        TileRow out(format, &words[(first + at) / kTileColumns * tile_words],
                    row);
        out.PutFactors(column / format.group_size, run, in_run);
        for (int i = 0; i < format.group_size; i += 16)
          out.PutCodes(column + i, &run.codes[at + i]);
      }
    }
  }
}

}  // namespace psa::kernels::cuda
