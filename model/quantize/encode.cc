#include "model/quantize/encode.h"

#include <algorithm>
#include <array>
#include <cassert>
#include <cmath>
#include <cstdint>
#include <cstring>

#include "base/float16.h"

// Arm would fuse multiplications with additions, and so round otherwise.
#pragma STDC FP_CONTRACT OFF

namespace psa::model {
namespace {

// A group is the weights that share a scale. Four groups are fitted at once,
// one in each lane of a vector.
constexpr int kLanes = 4;
using Lanes = float __attribute__((vector_size(kLanes * sizeof(float))));

// Every type is encoded this many weights at a time.
constexpr int kChunk = 256;

constexpr Lanes kZero = {};

Lanes Min(Lanes a, Lanes b) { return a < b ? a : b; }
Lanes Max(Lanes a, Lanes b) { return a > b ? a : b; }
Lanes Abs(Lanes a) { return Max(a, -a); }

// Nothing is worth a scale so small that its inverse could overflow.
Lanes InverseOrZero(Lanes a) { return Abs(a) > 1e-30f ? 1.0f / a : kZero; }

// The nearest whole number from `least` to `most`.
Lanes Round(Lanes a, float least, float most) {
  // Floats this large have no fraction, so adding it rounds.
  constexpr float kNoFraction = 0x1.8p23f;
  return Min(Max(a, kZero + least), kZero + most) + kNoFraction - kNoFraction;
}

// A weight is stored as the level that makes scale * level + offset nearest.
struct Grid {
  Lanes scale = {};
  Lanes offset = {};
};

// The best of the candidates that it has been shown, lane by lane.
struct Best {
  void Consider(const Grid& candidate, Lanes candidate_error) {
    const auto better = candidate_error < error;
    grid.scale = better ? candidate.scale : grid.scale;
    grid.offset = better ? candidate.offset : grid.offset;
    error = better ? candidate_error : error;
  }

  Grid grid;
  Lanes error = kZero + INFINITY;
};

// Sums over a group, each term times its weight's importance. They give the
// squared error of any grid on which the weights keep their levels.
struct Sums {
  // It leaves out a term that is the same for all grids.
  Lanes Error(const Grid& grid) const {
    const auto& [scale, offset] = grid;
    return scale * (scale * level_squared + 2.0f * (offset * level - product)) +
           offset * (offset * one - 2.0f * weight);
  }

  Grid FitScale() const { return {product * InverseOrZero(level_squared)}; }

  // Q4_K has no room for an offset above 0.
  Grid FitScaleAndOffset() const {
    const Lanes inverse = InverseOrZero(one * level_squared - level * level);
    const Lanes scale = (one * product - level * weight) * inverse;
    const Lanes offset = (level_squared * weight - level * product) * inverse;
    return {offset < 0 ? Max(scale, kZero) : Max(FitScale().scale, kZero),
            Min(offset, kZero)};
  }

  Lanes one = {}, weight = {};
  Lanes level = {}, level_squared = {}, product = {};
};

// Four groups of `kSize` weights, whose levels run from `kLeast` to `kMost`.
template <int kSize, int kLeast, int kMost>
class Groups {
 public:
  static constexpr int kWeights = kLanes * kSize;

  explicit Groups(const float* weights) {
    Lanes squares = {};
    for (int i = 0; i < kSize; ++i) {
      weights_[i] = Lanes{weights[i], weights[kSize + i],
                          weights[2 * kSize + i], weights[3 * kSize + i]};
      lowest_ = Min(lowest_, weights_[i]);
      highest_ = Max(highest_, weights_[i]);
      squares += weights_[i] * weights_[i];
    }
    Lanes rms = {};
    for (int lane = 0; lane < kLanes; ++lane)
      rms[lane] = std::sqrt(squares[lane] / kSize);
    // An error in a large weight harms a model more. llama.cpp's K types count
    // it so too.
    const Lanes inverse = InverseOrZero(rms);
    for (int i = 0; i < kSize; ++i) {
      importance_[i] = 1.0f + Abs(weights_[i]) * inverse;
      fixed_.one += importance_[i];
      fixed_.weight += importance_[i] * weights_[i];
    }
  }

  Sums Measure(const Grid& grid) const {
    Sums sums = fixed_;
    const Lanes inverse = InverseOrZero(grid.scale);
    for (int i = 0; i < kSize; ++i) {
      const Lanes level = Level(i, grid.offset, inverse);
      const Lanes counted = importance_[i] * level;
      sums.level += counted;
      sums.level_squared += counted * level;
      sums.product += counted * weights_[i];
    }
    return sums;
  }

  // Least squares finds only the nearest optimum, so both fits start from
  // several grids, which put the extreme weights near the last levels.
  Grid FitScale() const {
    const Lanes extreme = -lowest_ > highest_ ? lowest_ : highest_;
    Best best;
    for (const float past : {0.0f, -0.3f, 0.3f, -0.6f, 0.6f, -1.0f, -1.5f}) {
      const Sums sums = Measure({extreme / (kLeast - past)});
      best.Consider(sums.FitScale(), sums.Error(sums.FitScale()));
    }
    return best.grid;
  }

  Grid FitScaleAndOffset() const {
    Best best;
    const auto start_from = [&](const Grid& start) {
      const Sums sums = Measure(start);
      const Grid fitted = sums.FitScaleAndOffset();
      best.Consider(start, sums.Error(start));
      best.Consider(fitted, sums.Error(fitted));
    };
    for (const float below : {0.0f, -0.35f, 0.35f}) {
      for (const float above : {0.0f, -0.35f, 0.35f}) {
        const Lanes scale = (highest_ - lowest_) / (kMost + below + above);
        start_from({scale, Min(lowest_ + below * scale, kZero)});
      }
    }
    start_from(Grid(best.grid));
    return best.grid;
  }

  // Writes each weight's level, counted from the least.
  void WriteCodes(const Grid& grid, uint8_t* codes) const {
    const Lanes inverse = InverseOrZero(grid.scale);
    for (int i = 0; i < kSize; ++i) {
      const Lanes level = Level(i, grid.offset, inverse);
      for (int lane = 0; lane < kLanes; ++lane)
        codes[lane * kSize + i] = static_cast<int>(level[lane]) - kLeast;
    }
  }

 private:
  Lanes Level(int i, Lanes offset, Lanes inverse_scale) const {
    return Round((weights_[i] - offset) * inverse_scale, kLeast, kMost);
  }

  std::array<Lanes, kSize> weights_, importance_;
  // The range includes 0.
  Lanes lowest_ = {}, highest_ = {};
  Sums fixed_;
};

// Writes the fields of a run in the order that the file has them.
class RunWriter {
 public:
  explicit RunWriter(std::byte* to) : next_(to) {}

  void Byte(int value) { *next_++ = static_cast<std::byte>(value & 255); }
  void Scale(Half scale) {
    Byte(scale);
    Byte(scale >> 8);
  }

  // Writes `kBits` bits of each code, from bit `kShift` on. They lie in stripes
  // of `kStripe` bytes: first the lowest field of each byte, then the next.
  template <int kBits, int kStripe, int kShift = 0>
  void Fields(std::span<const uint8_t> codes) {
    constexpr int kFields = 8 / kBits;
    for (size_t at = 0; at < codes.size(); at += kFields * kStripe) {
      for (int i = 0; i < kStripe; ++i) {
        int byte = 0;
        for (int field = 0; field < kFields; ++field) {
          const int code = codes[at + field * kStripe + i];
          byte |= (code >> kShift & ((1 << kBits) - 1)) << field * kBits;
        }
        Byte(byte);
      }
    }
  }

 private:
  std::byte* next_;
};

// The K types store a group's scale or offset as a whole multiple of a unit.
struct Unit {
  // `extreme` gets the multiple `last`.
  Unit(float extreme, int last)
      : stored(FloatToHalf(extreme / last)),
        value(kZero + HalfToFloat(stored)) {}

  // The whole multiples on both sides of `exact`.
  std::array<Lanes, 2> Around(Lanes exact, int least, int most) const {
    const Lanes count = exact * InverseOrZero(value);
    return {Round(count - 0.5f, least, most) * value,
            Round(count + 0.5f, least, most) * value};
  }

  void WriteFactors(Lanes multiples, int* factors) const {
    const Lanes counts = Round(multiples * InverseOrZero(value), -128, 127);
    for (int lane = 0; lane < kLanes; ++lane) factors[lane] = counts[lane];
  }

  Half stored;
  Lanes value;
};

// The value that is farthest from 0. It compares no magnitudes, because clang
// 19 miscompiles a search that does: it takes a negative first value for small.
float Extreme(std::span<const Grid> grids, Lanes Grid::* part) {
  float lowest = 0, highest = 0;
  for (const Grid& grid : grids) {
    for (int lane = 0; lane < kLanes; ++lane) {
      const float value = (grid.*part)[lane];
      lowest = std::min(lowest, value);
      highest = std::max(highest, value);
    }
  }
  return -lowest > highest ? lowest : highest;
}

// Each of these encodes kChunk weights.

void EncodeQ8(const float* weights, RunWriter out) {
  for (int run = 0; run < kChunk; run += 32) {
    const std::span<const float> part(weights + run, 32);
    float largest = 0;
    for (const float weight : part)
      largest = std::max(largest, std::abs(weight));
    const float scale = largest / 127;
    const float inverse = InverseOrZero(kZero + scale)[0];
    out.Scale(FloatToHalf(scale));
    for (const float weight : part) {
      const float level = weight * inverse;
      out.Byte(static_cast<int>(level + std::copysign(0.5, level)));
    }
  }
}

void EncodeQ5(const float* weights, RunWriter out) {
  using Part = Groups<32, -16, 15>;
  for (int first = 0; first < kChunk; first += Part::kWeights) {
    const Part groups(weights + first);
    Grid grid = groups.FitScale();
    for (int lane = 0; lane < kLanes; ++lane)
      grid.scale[lane] = HalfToFloat(FloatToHalf(grid.scale[lane]));
    std::array<uint8_t, Part::kWeights> codes;
    groups.WriteCodes(grid, codes.data());
    for (int lane = 0; lane < kLanes; ++lane) {
      const auto own = std::span(codes).subspan(lane * 32, 32);
      out.Scale(FloatToHalf(grid.scale[lane]));
      out.Fields<1, 1, 4>(own);
      out.Fields<4, 16>(own);
    }
  }
}

void EncodeQ4K(const float* weights, RunWriter out) {
  using Part = Groups<32, 0, 15>;
  const std::array parts = {Part(weights), Part(weights + Part::kWeights)};
  const std::array exact = {parts[0].FitScaleAndOffset(),
                            parts[1].FitScaleAndOffset()};
  const Unit scale_unit(Extreme(exact, &Grid::scale), 63);
  const Unit offset_unit(Extreme(exact, &Grid::offset), 63);
  std::array<int, 8> scales, offsets;
  std::array<uint8_t, kChunk> codes;
  for (size_t i = 0; i < parts.size(); ++i) {
    Best best;
    for (const Lanes scale : scale_unit.Around(exact[i].scale, 0, 63)) {
      for (const Lanes offset : offset_unit.Around(exact[i].offset, 0, 63)) {
        const Grid grid = {scale, offset};
        best.Consider(grid, parts[i].Measure(grid).Error(grid));
      }
    }
    scale_unit.WriteFactors(best.grid.scale, &scales[i * kLanes]);
    offset_unit.WriteFactors(best.grid.offset, &offsets[i * kLanes]);
    parts[i].WriteCodes(best.grid, &codes[i * Part::kWeights]);
  }
  out.Scale(scale_unit.stored);
  // The file has the amount to subtract.
  out.Scale(offset_unit.stored & 0x7fff);
  for (const std::array<int, 8>& factors : {scales, offsets}) {
    for (int i = 0; i < 4; ++i) out.Byte(factors[i] | factors[4 + i] >> 4 << 6);
  }
  for (int i = 4; i < 8; ++i) out.Byte((scales[i] & 15) | offsets[i] << 4);
  out.Fields<4, 32>(codes);
}

void EncodeQ6K(const float* weights, RunWriter out) {
  using Part = Groups<16, -32, 31>;
  const std::array parts = {Part(weights), Part(weights + Part::kWeights),
                            Part(weights + 2 * Part::kWeights),
                            Part(weights + 3 * Part::kWeights)};
  std::array<Grid, 4> exact;
  std::ranges::transform(parts, exact.begin(), &Part::FitScale);
  const Unit unit(Extreme(exact, &Grid::scale), -128);
  std::array<int, 16> scales;
  std::array<uint8_t, kChunk> codes;
  for (size_t i = 0; i < parts.size(); ++i) {
    Best best;
    for (const Lanes scale : unit.Around(exact[i].scale, -128, 127))
      best.Consider({scale}, parts[i].Measure({scale}).Error({scale}));
    unit.WriteFactors(best.grid.scale, &scales[i * kLanes]);
    parts[i].WriteCodes(best.grid, &codes[i * Part::kWeights]);
  }
  out.Fields<4, 64>(codes);
  out.Fields<2, 32, 4>(codes);
  for (const int scale : scales) out.Byte(scale);
  out.Scale(unit.stored);
}

void EncodeChunk(TensorType type, const float* weights, std::byte* to) {
  using enum TensorType;
  if (type == kQ4_K) return EncodeQ4K(weights, RunWriter(to));
  if (type == kQ6_K) return EncodeQ6K(weights, RunWriter(to));
  if (type == kQ5_0) return EncodeQ5(weights, RunWriter(to));
  assert(type == kQ8_0);
  EncodeQ8(weights, RunWriter(to));
}

}  // namespace

void EncodeWeights(TensorType type, std::span<const float> weights,
                   std::byte* to) {
  const TensorTypeInfo info = InfoOf(type);
  assert(weights.size() % info.run_weights == 0);
  for (; weights.size() >= kChunk; weights = weights.subspan(kChunk)) {
    EncodeChunk(type, weights.data(), to);
    to += kChunk / info.run_weights * info.run_bytes;
  }
  if (weights.empty()) return;
  // The types with short runs can end inside a chunk.
  std::array<float, kChunk> padded = {};
  std::array<std::byte, 2 * kChunk> bytes;
  std::ranges::copy(weights, padded.begin());
  EncodeChunk(type, padded.data(), bytes.data());
  std::memcpy(to, bytes.data(),
              weights.size() / info.run_weights * info.run_bytes);
}

}  // namespace psa::model
