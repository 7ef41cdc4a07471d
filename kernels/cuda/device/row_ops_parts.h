// Runs a RowProgram, for any kernel to begin with.

#ifndef PSA_KERNELS_CUDA_DEVICE_ROW_OPS_PARTS_H_
#define PSA_KERNELS_CUDA_DEVICE_ROW_OPS_PARTS_H_

#include "kernels/cuda/device/kernel_parts.h"
#include "kernels/cuda/device/products.h"
#include "kernels/cuda/device/row_ops.h"
#include "kernels/kv/kv_block.h"

namespace psa::kernels::cuda {

// This thread block's part of `count` things.
struct Slice {
  __device__ __forceinline__ Slice(int count, int slices)
      : begin(count / slices * blockIdx.x), end(begin + count / slices) {}
  const int begin, end;
};

__device__ __forceinline__ float Combine(const RowOp& op, float x,
                                         float other) {
  using enum RowOp::Kind;
  switch (op.kind) {
    case kAdd:
      return x + other;
    case kSiluGate:
      return x * Sigmoid(x) * other;
    case kGeluGate:
      // GELU's (1 + tanh y) / 2 is the logistic function of 2y.
      return x * Sigmoid(1.5957691216f * (x + 0.044715f * x * x * x)) * other;
    case kSigmoidGate:
      return x * Sigmoid(other);
    case kClampedGate:
      x = fminf(x, op.limit);
      return x * Sigmoid(op.constant * x) *
             (fminf(fmaxf(other, -op.limit), op.limit) + 1);
    default:
      return x * op.constant;
  }
}

__device__ __forceinline__ void MapFloats(const RowOp& op, int slices) {
  const Slice slice(op.size, slices);
  float* const floats = static_cast<float*>(op.output);
  for (int i = slice.begin + 4 * Thread(); i < slice.end; i += 4 * Threads()) {
    const auto x = Load<float4>(floats + i);
    const auto y =
        op.other != nullptr ? Load<float4>(op.other + i % op.period) : x;
    Store(float4{Combine(op, x.x, y.x), Combine(op, x.y, y.y),
                 Combine(op, x.z, y.z), Combine(op, x.w, y.w)},
          floats + i);
  }
}

__device__ __forceinline__ void Rotate(const RowOp& op, int slices) {
  const bool interleaved = op.kind == RowOp::Kind::kInterleavedRope;
  const int pairs = op.rotated / 2;
  const Slice slice(op.size / op.period * pairs, slices);
  for (int i = slice.begin + Thread(); i < slice.end; i += Threads()) {
    const int start = i / pairs * op.period;
    const int first = interleaved ? i % pairs * 2 : i % pairs;
    const int second = first + (interleaved ? 1 : pairs);
    float* const head = static_cast<float*>(op.output) + start;
    const float* const cosines = op.other + start / op.width * 2 * op.rotated;
    const float* const sines = cosines + op.rotated;
    const float a = head[first], b = head[second];
    head[first] = fmaf(a, cosines[first], __fmul_rn(b, sines[first]));
    head[second] = fmaf(b, cosines[second], __fmul_rn(a, sines[second]));
  }
}

// A warp takes a run.
__device__ __forceinline__ void Hadamard(const RowOp& op, int slices) {
  static_assert(kHadamardSize == kLanes);
  const Slice runs(op.size / kLanes, slices);
  for (int run = runs.begin + Warp(); run < runs.end; run += Warps()) {
    float& value = static_cast<float*>(op.output)[run * kLanes + Lane()];
    float x = value;
#pragma unroll
    for (int apart = 1; apart < kLanes; apart *= 2)
      x = __shfl_xor_sync(kAllLanes, x, apart) +
          ((Lane() & apart) == 0 ? x : -x);
    value = x * kHadamardScale;
  }
}

__device__ __forceinline__ void Normalize(const RowOp& op, int slices) {
  const bool by_warp = op.width <= kMostWarpNormWidth;
  const int first = 4 * (by_warp ? Lane() : Thread());
  const int step = 4 * (by_warp ? kLanes : Threads());
  const Slice rows(op.size / op.width, slices);
  for (int row = rows.begin + (by_warp ? Warp() : 0); row < rows.end;
       row += by_warp ? Warps() : 1) {
    const float* const input = op.input + row * op.width;
    float squares = 0;
    for (int i = first; i < op.width; i += step) {
      const auto x = Load<float4>(input + i);
      squares += Dot(x, x);
    }
    squares =
        by_warp ? SumOfLanes(squares) : ReduceBlock</*kMax=*/false>(squares);
    const float factor = 1 / sqrtf(squares / op.width + op.constant);
    for (int i = first; i < op.width; i += step) {
      Store(Load<float4>(input + i) * factor * Load<float4>(op.other + i),
            static_cast<float*>(op.output) + row * op.width + i);
    }
  }
}

// A warp writes one row of `out`. Each lane has four neighbouring columns.
__device__ __forceinline__ void RoundRow(float4 x, float reach, int row,
                                         RoundedInput& out) {
  // The most that a signed high byte and a signed low byte can make.
  constexpr float kLargestInteger = 127 * 256 + 127;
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
  uint4* const codes = &out.codes[Quad() / 4][8 * row + InQuad()];
  reinterpret_cast<uint32_t*>(codes)[Quad() % 4] = high;
  reinterpret_cast<uint32_t*>(codes + 4)[Quad() % 4] = low;
  if (InQuad() == 0) reinterpret_cast<float*>(out.sums[row])[Quad()] = sum;
  if (Lane() == 0) out.steps[row] = reach / kLargestInteger;
}

// Makes the input of a product with 16-bit weights.
__device__ __forceinline__ void SplitRow(float4 x, float reach, int row,
                                         bool bfloat, SplitInput& out) {
  const float step = reach * 0x1p-14f;
  x = x * (1 / step);
  float2 first = {x.x, x.y}, second = {x.z, x.w};
#pragma unroll
  for (int part = 0; part < 2; ++part) {
    uint4* const eight =
        &out.pairs[Lane() / 8][8 * row + 4 * part + Lane() % 8 / 2];
    reinterpret_cast<uint2*>(eight)[Lane() % 2] = {TakePair(first, bfloat),
                                                   TakePair(second, bfloat)};
  }
  if (Lane() == 0) out.steps[row] = step;
}

__device__ __forceinline__ void PrepareProduct(const RowOp& op, int slices) {
  const int across = DivideUp(op.width, kTileColumns);
  const Slice tiles(op.size / op.width * across, slices);
  for (int tile = tiles.begin + Warp(); tile < tiles.end; tile += Warps()) {
    const int row = tile / across;
    const int column = tile % across * kTileColumns + 4 * Lane();
    float4 x = {};
    if (column < op.width) x = Load<float4>(op.input + row * op.width + column);
    const float reach = fmaxf(MaxOfLanes(Largest(Magnitudes(x))), 1e-30f);
    const int at = row / kInputRows * across + tile % across;
    if (op.kind == RowOp::Kind::kRound) {
      RoundRow(x, reach, row % kInputRows,
               static_cast<RoundedInput*>(op.output)[at]);
    } else {
      SplitRow(x, reach, row % kInputRows,
               op.kind == RowOp::Kind::kSplitBfloats,
               static_cast<SplitInput*>(op.output)[at]);
    }
  }
}

// For the whole thread block to call. It ends with a barrier.
__device__ __forceinline__ void Run(const RowProgram& program) {
  using enum RowOp::Kind;
  for (int i = 0; i < program.count; ++i) {
    const RowOp& op = program.ops[i];
    if (op.kind == kNorm) {
      Normalize(op, program.slices);
    } else if (op.kind == kRope || op.kind == kInterleavedRope) {
      Rotate(op, program.slices);
    } else if (op.kind == kHadamard) {
      Hadamard(op, program.slices);
    } else if (op.input != nullptr) {
      PrepareProduct(op, program.slices);
    } else {
      MapFloats(op, program.slices);
    }
    __syncthreads();
  }
}

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_ROW_OPS_PARTS_H_
