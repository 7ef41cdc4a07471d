#include "kernels/cpu/matmul/packed_matrix.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <utility>

#include "base/divide_up.h"

namespace psa::kernels::cpu {
namespace {

const PanelFormat& PanelFormatOf(TensorType type) {
  static constexpr auto kFormats =
      []<size_t... kIndex>(std::index_sequence<kIndex...>) {
        return std::array{PanelFormat(kTensorTypes[kIndex].type)...};
      }(std::make_index_sequence<std::size(kTensorTypes)>());
  return kFormats[std::ranges::find(kTensorTypes, type, &TensorTypeInfo::type) -
                  kTensorTypes];
}

// Writes one row's entry of successive vectors.
class LaneWriter {
 public:
  LaneWriter(std::byte* panel, int lanes, int lane)
      : vector_(panel), lanes_(lanes), lane_(lane) {}

  template <typename T>
  void Write(T entry) {
    std::memcpy(vector_ + lane_ * sizeof(T), &entry, sizeof(T));
    vector_ += lanes_ * sizeof(T);
  }

 private:
  std::byte* vector_;
  int lanes_;
  int lane_;
};

// Writes `kBits` bits, from bit `shift`, of a chunk's codes.
template <int kBits>
void WritePlane(const uint8_t* codes, int shift, LaneWriter& out) {
  constexpr uint32_t kMask = 0x01010101u * ((1 << kBits) - 1);
  for (int vector = 0; vector < kBits; ++vector) {
    uint32_t entry = 0;
    for (int bit = 0; bit < 8; bit += kBits, codes += 4) {
      uint32_t quad;
      std::memcpy(&quad, codes, sizeof(quad));
      entry |= (quad >> shift & kMask) << bit;
    }
    out.Write(entry);
  }
}

void WritePlane(const uint8_t* codes, int shift, int bits, LaneWriter& out) {
  if (bits == 8) WritePlane<8>(codes, shift, out);
  if (bits == 4) WritePlane<4>(codes, shift, out);
  if (bits == 2) WritePlane<2>(codes, shift, out);
  if (bits == 1) WritePlane<1>(codes, shift, out);
}

void PackQuantizedRow(const Tensor& tensor, int row, LaneWriter out) {
  const PanelFormat& format = PanelFormatOf(tensor.type);
  const int run_bytes = InfoOf(tensor.type).run_bytes;
  const std::byte* const end = tensor.row(row + 1);
  CodeRun run;
  for (const std::byte* bytes = tensor.row(row); bytes < end;
       bytes += run_bytes) {
    UnpackRun(tensor.type, bytes, run);
    if (format.codes.exponent_scale) {
      out.Write(static_cast<uint8_t>(run.scale));
    } else {
      out.Write(run.scale);
    }
    if (format.codes.has_offset) out.Write(run.offset);
    if (format.six_bit_factors) {
      uint32_t nibbles = 0;
      for (int chunk = 0; chunk < format.run_chunks; ++chunk)
        nibbles |=
            static_cast<uint32_t>(run.group_offsets[chunk]) >> 2 << 4 * chunk;
      out.Write(nibbles);
    }
    for (int chunk = 0; chunk < format.run_chunks; ++chunk) {
      for (int i = 0; format.codes.has_group_factors && i < format.chunk_groups;
           ++i) {
        const int group = chunk * format.chunk_groups + i;
        if (format.six_bit_factors) {
          out.Write<uint8_t>(run.group_scales[group] << 2 |
                             (run.group_offsets[group] & 3));
          continue;
        }
        out.Write(run.group_scales[group]);
        if (format.codes.has_offset) out.Write(run.group_offsets[group]);
      }
      const uint8_t* codes = &run.codes[chunk * kChunkColumns];
      WritePlane(codes, 0, format.low_bits, out);
      WritePlane(codes, format.low_bits, format.high_bits, out);
    }
  }
}

template <typename Bits>
void PackFloatRow(const Tensor& tensor, int row, LaneWriter out) {
  const std::byte* bytes = tensor.row(row);
  for (int column = 0; column < tensor.columns; ++column) {
    Bits weight;
    std::memcpy(&weight, bytes + column * sizeof(weight), sizeof(weight));
    out.Write(weight);
  }
}

int64_t PackedRowBytes(const Tensor& tensor) {
  const PanelFormat& format = PanelFormatOf(tensor.type);
  if (format.codes.bits == 0) return tensor.row_bytes();
  return tensor.columns / InfoOf(tensor.type).run_weights *
         (format.scale_bytes + format.run_chunks * format.chunk_bytes);
}

}  // namespace

PackedMatrix::PackedMatrix(const Tensor& tensor, int lanes)
    : type(tensor.type),
      codes(&PanelFormatOf(type).codes),
      rows(tensor.rows),
      columns(tensor.columns),
      panel_rows(kPanelVectors * lanes),
      panels(DivideUp(rows, panel_rows)),
      panel_bytes(panel_rows * PackedRowBytes(tensor)) {}

void PackPanel(const Tensor& tensor, int panel, const PackedMatrix& matrix) {
  const int first = panel * matrix.panel_rows;
  for (int row = first; row < std::min(first + matrix.panel_rows, matrix.rows);
       ++row) {
    const LaneWriter out(matrix.panel(panel), matrix.panel_rows, row - first);
    if (matrix.quantized()) {
      PackQuantizedRow(tensor, row, out);
    } else if (tensor.type == TensorType::kF32) {
      PackFloatRow<uint32_t>(tensor, row, out);
    } else {
      PackFloatRow<uint16_t>(tensor, row, out);
    }
  }
}

}  // namespace psa::kernels::cpu
