// Attention to a sealed q8 block in bytes, of which x86 multiplies twice as
// many at once as of 16-bit integers. A score is good to about 2% of the spread
// of the block's scores, and an output to 1% of the block's part in it.
//
// Without VNNI, the products of eight quads are added in two 16-bit halves. One
// takes the first two bytes of each quad, and the other the last two. Queries
// and weights are scaled so that no half can overflow, which also makes both
// kinds of processor agree to the bit.

#if defined(PSA_KERNELS_CPU_PREFILL_BYTE_BLOCK_INL_H_) == \
    defined(HWY_TARGET_TOGGLE)
#ifdef PSA_KERNELS_CPU_PREFILL_BYTE_BLOCK_INL_H_
#undef PSA_KERNELS_CPU_PREFILL_BYTE_BLOCK_INL_H_
#else
#define PSA_KERNELS_CPU_PREFILL_BYTE_BLOCK_INL_H_
#endif

#include <algorithm>
#include <cmath>

#include "kernels/cpu/dot_product-inl.h"
#include "kernels/cpu/prefill/tile-inl.h"
#include "kernels/cpu/prefill/wide_block-inl.h"

HWY_BEFORE_NAMESPACE();
namespace psa::kernels::cpu::HWY_NAMESPACE {

inline constexpr int kSumQuads = 8, kSumBytes = 4 * kSumQuads;
static_assert(kSumBytes == kBlockTokens && kSumBytes == kHeadSizeMultiple);
// Bounds the sum of the 16 queries or weights of one sign that meet in a half.
// Rounding adds up to 8, and each is multiplied by up to 128.
inline constexpr float kLargestHalfSum = 247;
// Keys have 7 bits, and are raised by this to be unsigned.
inline constexpr int kKeyZero = 64;

// Joins the low bytes of four vectors of numbers that have kIntegerRounder
// added.
HWY_INLINE Floats PackBytes(const Floats (&rounded)[4]) {
  const auto even = hn::BitCast(kU16, PackHalves(rounded[0], rounded[2]));
  const auto odd = hn::BitCast(kU16, PackHalves(rounded[1], rounded[3]));
  return hn::BitCast(
      kF32, hn::OrAnd(hn::ShiftLeft<8>(odd), even, hn::Set(kU16, 0xff)));
}

// Makes a tile's bytes from its queries, which must be 16-bit integers by now.
inline void RoundQueriesToBytes(int size, Tile& tile) {
  // Those fill only half of the floats' room.
  tile.bytes = tile.queries + size / 2;
  for (int v = 0; v < kTileVectors; ++v) {
    const auto channel = [&](int c) HWY_ATTR {
      const Ints pair = hn::BitCast(kI32, tile.queries[c / 2][v]);
      return hn::ConvertTo(
          kF32,
          hn::ShiftRight<16>(c % 2 == 0 ? hn::ShiftLeft<16>(pair) : pair));
    };
    Floats unit = Splat(1);
    for (int first = 0; first < size; first += kSumBytes) {
      for (const int half : {0, 2}) {
        Floats sum = hn::Zero(kF32), magnitudes = sum, largest = sum;
        for (int c = first + half; c < first + kSumBytes; c += 4) {
          PSA_UNROLL for (int i = 0; i < 2; ++i) {
            const Floats query = channel(c + i);
            sum += query;
            magnitudes += hn::Abs(query);
            largest = hn::Max(largest, hn::Abs(query));
          }
        }
        // The numbers of one sign add up to half of this, or to less.
        const Floats twice = magnitudes + hn::Abs(sum);
        unit = hn::Max(unit, hn::Max(twice * Splat(0.5f / kLargestHalfSum),
                                     largest * Splat(1.0f / 127)));
      }
    }
    const Floats per_unit = Splat(1) / unit, rounder = Splat(kIntegerRounder);
    Floats sum = hn::Zero(kF32);
    for (int c = 0; c < size; c += 4) {
      Floats rounded[4];
      PSA_UNROLL for (int i = 0; i < 4; ++i) {
        rounded[i] = hn::MulAdd(channel(c + i), per_unit, rounder);
        sum += rounded[i] - rounder;
      }
      tile.bytes[c / 4][v] = PackBytes(rounded);
    }
    tile.byte_unit[v] = unit * tile.unit[v];
    tile.byte_sum[v] = sum;
  }
}

template <bool kDotProduct>
class ByteBlock {
 public:
  // `memory` has room for a block's keys and values, at a byte each.
  ByteBlock(const BlockLayout& layout, void* memory)
      : layout_(layout),
        keys_(static_cast<uint8_t*>(memory)),
        values_(keys_ + layout.elements()) {}

  HWY_NOINLINE void Load(const BlockView& block) {
    LoadCentres(block);
    LoadKeys(block);
    LoadValues(block);
  }

  HWY_NOINLINE void Score(const Tile& tile,
                          TileRow (&scores)[kBlockTokens]) const {
    const int size = layout_.head_size;
    TileRow base, excess;
    for (int v = 0; v < kTileVectors; ++v) {
      Ints sum = hn::Zero(kI32);
      _Pragma("unroll 4") for (int c = 0; c < size; c += 2) {
        sum += MultiplyShortPairs(hn::BitCast(kI16, SplatQuad(centres_ + c)),
                                  hn::BitCast(kI16, tile.queries[c / 2][v]));
      }
      base[v] = hn::ConvertTo(kF32, sum) * tile.unit[v] * Splat(centre_unit_);
      excess[v] = tile.byte_sum[v] * Splat(-kKeyZero) * tile.byte_unit[v];
    }
    for (int key = 0; key < kBlockTokens; key += kStrip) {
      Strip sums;
      Clear(sums);
      PSA_NO_UNROLL for (int c = 0; c < size; c += kSumBytes) {
        AddProducts</*kRowsUnsigned=*/false>(
            keys_ + c * kBlockTokens + key * kSumBytes, kSumQuads, 1,
            tile.bytes + c / 4, sums);
      }
      PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
        PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
          const Floats dot = hn::MulAdd(hn::ConvertTo(kF32, sums[i][v]),
                                        tile.byte_unit[v], excess[v]);
          scores[key + i][v] =
              hn::MulAdd(dot, Splat(key_units_[key + i]), base[v]);
        }
      }
    }
  }

  // Adds `factor` times the weighted values to the tile's sums.
  HWY_NOINLINE void AddValues(const TileRow (&weights)[kBlockTokens],
                              const TileRow& factor, const Tile& tile) const {
    TileRow bytes[kSumQuads], by;
    for (int v = 0; v < kTileVectors; ++v)
      by[v] = factor[v] * RoundWeights(weights, v, bytes);
    TileRow* const totals = tile.sums;
    const uint8_t* const values = values_;
    for (int c = 0, size = layout_.head_size; c < size; c += kStrip) {
      Strip sums;
      Clear(sums);
      AddProducts</*kRowsUnsigned=*/true>(values + 4 * c, 1, size, bytes, sums);
      PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
        PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
          Floats& total = totals[c + i][v];
          total = hn::MulAdd(hn::ConvertTo(kF32, sums[i][v]), by[v], total);
        }
      }
    }
  }

 private:
  using Strip = Ints[kStrip][kTileVectors];

  static HWY_INLINE void Clear(Strip& sums) {
    PSA_UNROLL for (auto& row : sums) {
      PSA_UNROLL for (Ints& sum : row) sum = hn::Zero(kI32);
    }
  }

  // sums[i] += Σ_k quads[i * i_stride + k * k_stride] · rows[k], for k below
  // kSumQuads. Strides count quads. One operand is unsigned, and the other
  // signed.
  template <bool kRowsUnsigned>
  static HWY_INLINE void AddProducts(const uint8_t* quads, int64_t i_stride,
                                     int64_t k_stride, const TileRow* rows,
                                     Strip& sums) {
    Shorts halves[kStrip][kTileVectors];
    PSA_UNROLL for (int k = 0; k < kSumQuads; ++k) {
      PSA_UNROLL for (int i = 0; i < kStrip; ++i) {
        const Ints quad = SplatQuad(quads + 4 * (i * i_stride + k * k_stride));
        PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
          const Ints row = hn::BitCast(kI32, rows[k][v]);
          const Bytes a = hn::BitCast(kU8, kRowsUnsigned ? row : quad);
          const Ints b = kRowsUnsigned ? quad : row;
          if constexpr (kDotProduct) {
            AddDotProduct(a, b, sums[i][v]);
          } else {
            Accumulate(k == 0, MultiplyBytePairs(a, b), halves[i][v]);
          }
        }
      }
    }
    PSA_UNROLL for (int i = 0; !kDotProduct && i < kStrip; ++i) {
      PSA_UNROLL for (int v = 0; v < kTileVectors; ++v) sums[i][v] +=
          AddShortPairs(halves[i][v]);
    }
  }

  // Fills vector `v` of `bytes` with each weight times its value's step, and
  // returns their unit.
  HWY_INLINE Floats RoundWeights(const TileRow (&weights)[kBlockTokens], int v,
                                 TileRow (&bytes)[kSumQuads]) const {
    Floats scaled[kBlockTokens], sums[4];
    PSA_UNROLL for (int key = 0; key < kBlockTokens; ++key) {
      scaled[key] = weights[key][v] * Splat(value_steps_[key]);
      sums[key % 4] = key < 4 ? scaled[key] : sums[key % 4] + scaled[key];
    }
    const Floats largest =
        hn::Max(hn::Max(sums[0] + sums[1], sums[2] + sums[3]), Splat(1e-30f));
    const Floats per_unit = Splat(kLargestHalfSum) / largest;
    PSA_UNROLL for (int k = 0; k < kSumQuads; ++k) {
      Floats rounded[4];
      PSA_UNROLL for (int i = 0; i < 4; ++i) rounded[i] =
          hn::MulAdd(scaled[4 * k + i], per_unit, Splat(kIntegerRounder));
      bytes[k][v] = PackBytes(rounded);
    }
    return largest * Splat(1 / kLargestHalfSum);
  }

  // The centres are far larger than what the keys differ by, and so keep 16
  // bits.
  void LoadCentres(const BlockView& block) {
    const Half* const centres = layout_.KeyCentres(block);
    Floats squares = Splat(1e-30f);
    for (int c = 0; c < layout_.head_size; c += kLanes) {
      const Floats centre = LoadFloats(centres + c);
      squares = hn::MulAdd(centre, centre, squares);
    }
    centre_unit_ = std::sqrt(SumLanes(squares)) / kLongestRounded;
    for (int c = 0; c < layout_.head_size; c += 2 * kLanes) {
      hn::StoreU(RoundToShorts(centres + c, 1 / centre_unit_), kI16,
                 centres_ + c);
    }
  }

  // Gives each key, less the centre, one unit for all its channels.
  void LoadKeys(const BlockView& block) {
    const int size = layout_.head_size;
    const Half* const steps = layout_.KeySteps(block);
    Floats widest = Splat(1e-30f);
    for (int c = 0; c < size; c += kLanes)
      widest = hn::Max(widest, LoadFloats(steps + c));
    const float step = hn::GetLane(hn::MaxOfLanes(kF32, widest));
    constexpr int kShortLanes = 2 * kLanes, kWidest = 32767;
    Shorts ratios[kMaxHeadSize / kShortLanes], key[kMaxHeadSize / kShortLanes];
    for (int c = 0; c < size; c += kShortLanes)
      ratios[c / kShortLanes] = RoundToShorts(steps + c, kWidest / step);

    const hn::Rebind<int8_t, decltype(kI16)> signed_bytes;
    const hn::Rebind<uint8_t, decltype(kI16)> bytes;
    const auto* codes = reinterpret_cast<const int8_t*>(block.keys);
    for (int row = 0; row < kBlockTokens; ++row, codes += size) {
      // The key, in 256ths of the widest step.
      Shorts reach = hn::Set(kI16, 256);
      for (int c = 0; c < size; c += kShortLanes) {
        const Shorts code =
            hn::PromoteTo(kI16, hn::LoadU(signed_bytes, codes + c));
        key[c / kShortLanes] = hn::MulFixedPoint15(hn::ShiftLeft<8>(code),
                                                   ratios[c / kShortLanes]);
        reach = hn::Max(reach, hn::Abs(key[c / kShortLanes]));
      }
      const int factor =
          ((kKeyZero - 1) << 15) / hn::GetLane(hn::MaxOfLanes(kI16, reach));
      key_units_[row] = step * 128 / factor;
      for (int c = 0; c < size; c += kShortLanes) {
        const Shorts raised =
            hn::MulFixedPoint15(key[c / kShortLanes], hn::Set(kI16, factor)) +
            hn::Set(kI16, kKeyZero);
        hn::StoreU(hn::DemoteTo(bytes, raised), bytes,
                   keys_ + (c / kSumBytes * kBlockTokens + row) * kSumBytes +
                       c % kSumBytes);
      }
    }
  }

  void LoadValues(const BlockView& block) {
    for (int row = 0; row < kBlockTokens; row += kLanes)
      StoreFloats(LoadFloats(layout_.ValueSteps(block) + row),
                  value_steps_ + row);
    const int size = layout_.head_size;
    const hn::Rebind<uint8_t, decltype(kF32)> bytes;
    const auto* codes = reinterpret_cast<const uint8_t*>(block.values);
    for (int k = 0; k < kSumQuads; ++k, codes += 4 * size) {
      for (int c = 0; c < size; c += kLanes) {
        auto quads = hn::Zero(kU32);
        PSA_UNROLL for (int i = 0; i < 4; ++i) {
          quads |= hn::ShiftLeftSame(
              hn::PromoteTo(kU32, hn::LoadU(bytes, codes + i * size + c)),
              8 * i);
        }
        hn::StoreU(hn::BitCast(kU8, quads), kU8, values_ + 4 * (k * size + c));
      }
    }
  }

  const BlockLayout layout_;
  // [channel / kSumBytes][key][channel % kSumBytes]
  uint8_t* const keys_;
  // [quad of keys][channel]
  uint8_t* const values_;
  int16_t centres_[kMaxHeadSize];
  float centre_unit_ = 0;
  float key_units_[kBlockTokens];
  float value_steps_[kBlockTokens];
};

}  // namespace psa::kernels::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif  // PSA_KERNELS_CPU_PREFILL_BYTE_BLOCK_INL_H_
