#include "kernels/cuda/device/kernel_parts.h"
#include "kernels/cuda/device/products.h"

namespace psa::kernels::cuda {
namespace {

// A weight is scale * level + bias.
struct Affine {
  float scale;
  float bias;
};

// One lane's share of a tile. Indices must be constants once loops are
// unrolled, so that it all stays in registers.
template <int kFormat>
class Tile {
 public:
  static constexpr int kGroups = kTileFormats[kFormat].groups();

  __device__ __forceinline__ Tile(const TiledWeights& weights, int panel,
                                  int across) {
    const uint2* const tile =
        weights.tiles +
        (int64_t{panel} * weights.tiles_across + across) * kPairs;
    // Read once, so kept from pushing the input out of the caches.
#pragma unroll
    for (int i = 0; i < kLowBits + kHighBits; ++i)
      codes_[i] = __ldcs(tile + i * kLanes + Lane());
#pragma unroll
    for (int i = 0; i < kFactorWords; ++i)
      factors_[i] = __ldcs(tile + kCodePairs + i * 8 + Quad());
  }

  __device__ __forceinline__ uint32_t Levels(const TiledWeights& weights,
                                             int fragment) const {
    uint32_t codes = Field<kLowBits>(0, fragment);
    if constexpr (kHighBits > 0)
      codes |= Field<kHighBits>(2 * kLowBits, fragment) << kLowBits;
    if constexpr (!kUsesTable) return codes;
    // A permutation picks among eight bytes, by an index in each nibble.
    const uint32_t nibbles = __byte_perm(codes | codes >> 4, 0, 0x4420);
    const uint4 table = weights.table;
    return __byte_perm(__byte_perm(table.x, table.y, nibbles & 0x7777),
                       __byte_perm(table.z, table.w, nibbles & 0x7777),
                       0x3210 | (nibbles & 0x8888) >> 1);
  }

  // For row g, or with `lower` for row g + 8.
  __device__ __forceinline__ Affine Factors(const TiledWeights& weights,
                                            int group, int lower) const {
    float scale = Factor(0, group, lower);
    float offset = 0;
    if constexpr (kHasOffset) offset = Factor(kScaleWords, group, lower);
    if constexpr (kHasFactors) {
      const float2 run = FromPair(Word(factors_[kFactorWords - 1], lower));
      scale *= run.x;
      if constexpr (kHasOffset) offset *= run.y;
    }
    return {scale, offset - scale * weights.zero};
  }

 private:
  static constexpr int kLowBits = kTileFormats[kFormat].low_bits();
  static constexpr int kHighBits = kTileFormats[kFormat].high_bits();
  static constexpr int kScaleWords = kTileFormats[kFormat].scale_words();
  static constexpr int kFactorWords = kTileFormats[kFormat].factor_words();
  static constexpr int kCodePairs = kTileFormats[kFormat].code_pairs();
  static constexpr int kPairs = kTileFormats[kFormat].pairs();
  static constexpr bool kHasOffset = kTileFormats[kFormat].has_offset;
  static constexpr bool kHasFactors = kTileFormats[kFormat].has_factors;
  static constexpr bool kUsesTable = kTileFormats[kFormat].uses_table;

  static __device__ __forceinline__ uint32_t Word(uint2 pair, int which) {
    return which == 0 ? pair.x : pair.y;
  }

  template <int kBits>
  __device__ __forceinline__ uint32_t Field(int first_word,
                                            int fragment) const {
    const int word = first_word + fragment * kBits / 8;
    return Word(codes_[word / 2], word % 2) >> (fragment * kBits % 8) &
           0x01010101u * ((1 << kBits) - 1);
  }

  __device__ __forceinline__ float Factor(int first_word, int group,
                                          int lower) const {
    if constexpr (kHasFactors) {
      return static_cast<int8_t>(
          Word(factors_[first_word + group / 4], lower) >> (group % 4 * 8));
    } else {
      const float2 pair =
          FromPair(Word(factors_[first_word + group / 2], lower));
      return group % 2 == 0 ? pair.x : pair.y;
    }
  }

  uint2 codes_[kLowBits + kHighBits];
  uint2 factors_[kFactorWords];
};

// A warp for each row of a RoundedInput.
__global__ void RoundKernel(RoundArgs args) {
  // The most that a signed high byte and a signed low byte can make.
  constexpr float kLargestInteger = 127 * 256 + 127;
  const int row = blockIdx.x * RoundedInput::kRows + Warp();
  const int column = blockIdx.y * kTileColumns + 4 * Lane();
  float4 x = {};
  if (row < args.rows && column < args.width)
    x = Load<float4>(args.input + int64_t{row} * args.width + column);
  const float reach = fmaxf(MaxOfLanes(Largest(Magnitudes(x))), 1e-30f);
  x = x * (kLargestInteger / reach);

  const float scaled[] = {x.x, x.y, x.z, x.w};
  uint32_t high = 0, low = 0;
  int sum = 0;
#pragma unroll
  for (int i = 0; i < 4; ++i) {
    const int integer = __float2int_rn(scaled[i]);
    sum += integer;
    high |= static_cast<uint32_t>((integer + 128) >> 8 & 0xff) << 8 * i;
    low |= static_cast<uint32_t>(integer & 0xff) << 8 * i;
  }
  sum = SumOfLanes<4>(sum);

  RoundedInput& out = args.rounded[blockIdx.x * gridDim.y + blockIdx.y];
  uint4* const codes = &out.codes[Quad() / 4][8 * Warp() + InQuad()];
  reinterpret_cast<uint32_t*>(codes)[Quad() % 4] = high;
  reinterpret_cast<uint32_t*>(codes + 4)[Quad() % 4] = low;
  if (InQuad() == 0) reinterpret_cast<float*>(out.sums[Warp()])[Quad()] = sum;
  if (Lane() == 0) out.steps[Warp()] = reach / kLargestInteger;
}

// Adds a tile's product with input row t to `sums`, for rows g and g + 8.
template <int kGroups>
__device__ __forceinline__ void MultiplyTile(
    const uint32_t (&levels)[kTileFragments],
    const Affine (&factors)[kGroups][2], const RoundedInput& input,
    float (&sums)[2]) {
  constexpr int kParts = kTileFragments / 2 / kGroups;
  const uint4 c0 = input.codes[0][Lane()], c1 = input.codes[1][Lane()];
  const float4 s0 = input.sums[InQuad()][0], s1 = input.sums[InQuad()][1];
  const uint32_t codes[] = {c0.x, c0.y, c0.z, c0.w, c1.x, c1.y, c1.z, c1.w};
  const float part_sums[] = {s0.x, s0.y, s0.z, s0.w, s1.x, s1.y, s1.z, s1.w};
  float total[2] = {};
#pragma unroll
  for (int group = 0; group < kGroups; ++group) {
    int dots[4] = {};
    float input_sum = 0;
#pragma unroll
    for (int i = group * kParts; i < (group + 1) * kParts; ++i) {
      MmaBytes({levels[2 * i], levels[2 * i + 1]}, codes[i], dots);
      input_sum += part_sums[i];
    }
#pragma unroll
    for (int lower = 0; lower < 2; ++lower) {
      const float dot = dots[2 * lower] * 256 + dots[2 * lower + 1];
      total[lower] += factors[group][lower].scale * dot +
                      factors[group][lower].bias * input_sum;
    }
  }
  sums[0] += total[0] * input.steps[InQuad()];
  sums[1] += total[1] * input.steps[InQuad()];
}

constexpr int kProductWarps = 8;
// The rows of input that share one unpacking of the weights.
constexpr int kPassRows = 16;

struct ProductShared {
  float sums[kProductWarps][kPassRows][kTileRows];
};

// A block takes one panel, and its warps share out the tiles. The blocks for
// one panel are neighbours, so that all but one find it in the cache.
template <int kFormat>
__global__ void __launch_bounds__(kProductWarps* kLanes, 2)
    FusedProductKernel(FusedProductArgs args) {
  constexpr int kGroups = Tile<kFormat>::kGroups;
  constexpr int kInputs = kPassRows / RoundedInput::kRows;
  const TiledWeights& weights = args.weights;
  const int passes = DivideUp(args.rows, kPassRows);
  const int panel = blockIdx.x / passes;
  const int first_row = blockIdx.x % passes * kPassRows;
  const RoundedInput* const inputs =
      args.input + first_row / RoundedInput::kRows * weights.tiles_across;

  float sums[kInputs][2] = {};
  Tile<kFormat> tile(weights, panel, min(Warp(), weights.tiles_across - 1));
  for (int across = Warp(); across < weights.tiles_across;
       across += kProductWarps) {
    uint32_t levels[kTileFragments];
    Affine factors[kGroups][2];
#pragma unroll
    for (int i = 0; i < kTileFragments; ++i)
      levels[i] = tile.Levels(weights, i);
#pragma unroll
    for (int i = 0; i < 2 * kGroups; ++i)
      factors[i / 2][i % 2] = tile.Factors(weights, i / 2, i % 2);
    // The next is on its way while this one is multiplied.
    if (across + kProductWarps < weights.tiles_across)
      tile = Tile<kFormat>(weights, panel, across + kProductWarps);
#pragma unroll
    for (int i = 0; i < kInputs; ++i) {
      if (first_row + i * RoundedInput::kRows < args.rows) {
        MultiplyTile(levels, factors, inputs[i * weights.tiles_across + across],
                     sums[i]);
      }
    }
  }

  ProductShared& shared = SharedMemory<ProductShared>();
#pragma unroll
  for (int i = 0; i < kInputs; ++i) {
    float* const row = shared.sums[Warp()][i * RoundedInput::kRows + InQuad()];
    row[Quad()] = sums[i][0];
    row[Quad() + 8] = sums[i][1];
  }
  __syncthreads();
  static_assert(kProductWarps * kLanes == kPassRows * kTileRows);
  const int row = Thread() / kTileRows, in_panel = Thread() % kTileRows;
  const int output = panel * kTileRows + in_panel;
  if (first_row + row >= args.rows || output >= weights.rows) return;
  float sum = 0;
#pragma unroll
  for (int warp = 0; warp < kProductWarps; ++warp)
    sum += shared.sums[warp][row][in_panel];
  args.output[int64_t{first_row + row} * weights.rows + output] = sum;
}

constexpr int kUnpackWarps = 4;

// A warp for each tile.
template <int kFormat>
__global__ void UnpackKernel(UnpackArgs args) {
  const TiledWeights& weights = args.weights;
  const int across = blockIdx.y * kUnpackWarps + Warp();
  if (across >= weights.tiles_across) return;
  const Tile<kFormat> tile(weights, blockIdx.x, across);
  const int64_t stride = weights.tiles_across * kTileColumns;
  Half* const corner = args.halves +
                       (blockIdx.x * kTileRows + Quad()) * stride +
                       across * kTileColumns + 4 * InQuad();
#pragma unroll
  for (int i = 0; i < kTileFragments; ++i) {
    const Affine affine = tile.Factors(
        weights, i * Tile<kFormat>::kGroups / kTileFragments, i % 2);
    // Taken as signed, the bytes are 128 less than the levels.
    const float4 lowered =
        FromHalves(BytesToHalves(tile.Levels(weights, i) ^ 0x80808080));
    const float bias = affine.bias + 128 * affine.scale;
    Store(ToHalves(lowered * affine.scale + float4{bias, bias, bias, bias}),
          corner + i % 2 * 8 * stride + i / 2 * 16);
  }
}

// Rounds to nearest, ties to even, into the high half of a word.
__device__ __forceinline__ uint32_t RoundToBfloat(float value) {
  const uint32_t bits = __float_as_uint(value);
  return (bits + 0x7fff + (bits >> 16 & 1)) & 0xffff0000;
}

// Returns the pair for `x`, and leaves in `x` what that lost.
__device__ __forceinline__ uint32_t TakePair(float2& x, bool bfloat) {
  if (bfloat) {
    const uint32_t first = RoundToBfloat(x.x), second = RoundToBfloat(x.y);
    x = {x.x - __uint_as_float(first), x.y - __uint_as_float(second)};
    return first >> 16 | second;
  }
  const uint32_t pair = ToPair(x.x, x.y);
  x = {x.x - FromPair(pair).x, x.y - FromPair(pair).y};
  return pair;
}

// A block for each row.
__global__ void NarrowKernel(NarrowArgs args) {
  const int64_t row = blockIdx.x;
  const float* const input = args.input + row * args.width;
  float scale = 1;
  if (!args.bfloat) {
    float reach = 1e-30f;
    for (int i = 4 * Thread(); i < args.width; i += 4 * Threads())
      reach = fmaxf(reach, Largest(Magnitudes(Load<float4>(input + i))));
    scale = ReduceBlock</*kMax=*/true>(reach) * 0x1p-14f;
  }
  if (Thread() == 0) args.scales[row] = scale;
  const float factor = 1 / scale;
  for (int i = 2 * Thread(); i < args.width; i += 2 * Threads()) {
    auto x = Load<float2>(input + i);
    x = {x.x * factor, x.y * factor};
    Store(TakePair(x, args.bfloat), args.narrow + row * args.width + i);
    if (row < args.precise_rows) {
      Store(TakePair(x, args.bfloat),
            args.narrow + (args.rows + row) * args.width + i);
    }
  }
}

// A row for each x of the grid. A vocabulary can have any width.
__global__ void WidenKernel(WidenArgs args) {
  const int64_t row = blockIdx.x;
  const float scale = args.scales[row];
  for (int i = blockIdx.y * Threads() + Thread(); i < args.width;
       i += gridDim.y * Threads()) {
    float sum = args.raw[row * args.width + i];
    if (row < args.precise_rows)
      sum += args.raw[(args.rows + row) * args.width + i];
    args.output[row * args.width + i] = sum * scale;
  }
}

struct FormatKernels {
  void (*product)(FusedProductArgs);
  void (*unpack)(UnpackArgs);
};

template <int kFormat = 0>
FormatKernels KernelsFor(int format) {
  if constexpr (kFormat + 1 < sizeof(kTileFormats) / sizeof(TileFormat)) {
    if (format != kFormat) return KernelsFor<kFormat + 1>(format);
  }
  return {FusedProductKernel<kFormat>, UnpackKernel<kFormat>};
}

}  // namespace

cudaError_t Launch(const RoundArgs& args, cudaStream_t stream) {
  const dim3 grid(DivideUp(args.rows, RoundedInput::kRows),
                  DivideUp(args.width, kTileColumns));
  return LaunchKernel(RoundKernel, grid, RoundedInput::kRows * kLanes, args,
                      stream);
}

cudaError_t Launch(const FusedProductArgs& args, cudaStream_t stream) {
  const int blocks =
      DivideUp(args.weights.rows, kTileRows) * DivideUp(args.rows, kPassRows);
  return LaunchKernel<ProductShared>(KernelsFor(args.weights.format).product,
                                     blocks, kProductWarps * kLanes, args,
                                     stream);
}

cudaError_t Launch(const UnpackArgs& args, cudaStream_t stream) {
  const dim3 grid(DivideUp(args.weights.rows, kTileRows),
                  DivideUp(args.weights.tiles_across, kUnpackWarps));
  return LaunchKernel(KernelsFor(args.weights.format).unpack, grid,
                      kUnpackWarps * kLanes, args, stream);
}

cudaError_t Launch(const NarrowArgs& args, cudaStream_t stream) {
  const int threads = args.width <= 1024 ? 64 : 512;
  return LaunchKernel<WarpResults>(NarrowKernel, args.rows, threads, args,
                                   stream);
}

cudaError_t Launch(const WidenArgs& args, cudaStream_t stream) {
  constexpr int kThreads = 128;
  const dim3 grid(args.rows, DivideUp(args.width, 4 * kThreads));
  return LaunchKernel(WidenKernel, grid, kThreads, args, stream);
}

}  // namespace psa::kernels::cuda
