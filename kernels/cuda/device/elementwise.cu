#include "kernels/cuda/device/elementwise.h"
#include "kernels/cuda/device/kernel_parts.h"

namespace psa::kernels::cuda {
namespace {

// A row for each x of the grid, and `per_thread` of its floats for each thread.
template <typename Args>
cudaError_t LaunchOverRows(void (*kernel)(Args), int per_thread,
                           const Args& args, cudaStream_t stream) {
  constexpr int kThreads = 128;
  const dim3 grid(args.rows, DivideUp(args.width, kThreads * per_thread));
  return LaunchKernel(kernel, grid, kThreads, args, stream);
}

__device__ __forceinline__ int PlaceInRow() {
  return blockIdx.y * Threads() + Thread();
}
__device__ __forceinline__ int64_t RowStart(int stride) {
  return int64_t{blockIdx.x} * stride;
}

__global__ void RmsNormKernel(RmsNormArgs args) {
  const float* const input = args.input + RowStart(args.width);
  float* const output = args.output + RowStart(args.width);
  float squares = 0;
  for (int i = 4 * Thread(); i < args.width; i += 4 * Threads()) {
    const auto x = Load<float4>(input + i);
    squares += Dot(x, x);
  }
  const float factor =
      1 /
      sqrtf(ReduceBlock</*kMax=*/false>(squares) / args.width + args.epsilon);
  for (int i = 4 * Thread(); i < args.width; i += 4 * Threads()) {
    Store(Load<float4>(input + i) * factor * Load<float4>(args.weight + i),
          output + i);
  }
}

__global__ void AddKernel(AddArgs args) {
  const int i = 4 * PlaceInRow();
  if (i >= args.width) return;
  float* const sum = args.sum + RowStart(args.width) + i;
  Store(Load<float4>(sum) +
            Load<float4>(args.addend + RowStart(args.addend_stride) + i),
        sum);
}

// GELU's (1 + tanh y) / 2 is the logistic function of 2y.
__device__ __forceinline__ float Activate(float x, bool gelu) {
  const float exponent = gelu ? 1.5957691216f * (x + 0.044715f * x * x * x) : x;
  return x * __frcp_rn(1 + __expf(-exponent));
}

__global__ void GateKernel(GateArgs args) {
  const int i = 4 * PlaceInRow();
  if (i >= args.width) return;
  const int64_t at = RowStart(args.width) + i;
  const auto x = Load<float4>(args.gate + at);
  const float4 active = {Activate(x.x, args.gelu), Activate(x.y, args.gelu),
                         Activate(x.z, args.gelu), Activate(x.w, args.gelu)};
  Store(active * Load<float4>(args.up + at), args.gate + at);
}

__global__ void RopeKernel(RopeArgs args) {
  if (2 * PlaceInRow() >= args.width) return;
  const int pairs = args.head_size / 2;
  const int pair = PlaceInRow() % pairs;
  const int first = args.interleaved ? 2 * pair : pair;
  const int second = first + (args.interleaved ? 1 : pairs);
  float* const head =
      args.heads + RowStart(args.width) + PlaceInRow() / pairs * args.head_size;
  const float* const cosines = args.cos_sin + RowStart(2 * args.head_size);
  const float* const sines = cosines + args.head_size;
  const float a = head[first], b = head[second];
  head[first] = a * cosines[first] + b * sines[first];
  head[second] = b * cosines[second] + a * sines[second];
}

constexpr int kMoveThreads = 256;

__global__ void __launch_bounds__(kMoveThreads) MoveKernel(MoveArgs args) {
  // A read over PCIe takes microseconds, so each thread has several under way.
  constexpr int kDepth = 4;
  constexpr int kStride = kMoveThreads * sizeof(uint4);
  for (int i = blockIdx.x; i < args.count; i += gridDim.x) {
    const Move move = args.moves[i];
    for (int at = Thread() * sizeof(uint4); at < args.bytes;
         at += kDepth * kStride) {
      uint4 held[kDepth] = {};
#pragma unroll
      for (int n = 0; n < kDepth; ++n) {
        if (at + n * kStride < args.bytes)
          held[n] = Load<uint4>(move.from + at + n * kStride);
      }
#pragma unroll
      for (int n = 0; n < kDepth; ++n) {
        if (at + n * kStride < args.bytes)
          Store(held[n], move.to + at + n * kStride);
      }
    }
  }
}

}  // namespace

cudaError_t Launch(const RmsNormArgs& args, cudaStream_t stream) {
  // A head's norm needs only a warp.
  const int threads = args.width <= 256 ? kLanes : 256;
  return LaunchKernel<WarpResults>(RmsNormKernel, args.rows, threads, args,
                                   stream);
}

cudaError_t Launch(const AddArgs& args, cudaStream_t stream) {
  return LaunchOverRows(AddKernel, 4, args, stream);
}

cudaError_t Launch(const GateArgs& args, cudaStream_t stream) {
  return LaunchOverRows(GateKernel, 4, args, stream);
}

cudaError_t Launch(const RopeArgs& args, cudaStream_t stream) {
  return LaunchOverRows(RopeKernel, 2, args, stream);
}

cudaError_t Launch(const MoveArgs& args, cudaStream_t stream) {
  // Half a megabyte under way is several times what fills the bus. The rest of
  // the GPU is left to compute.
  constexpr int kMostBlocks = 32;
  const int blocks = args.count < kMostBlocks ? args.count : kMostBlocks;
  return LaunchKernel(MoveKernel, blocks, kMoveThreads, args, stream);
}

}  // namespace psa::kernels::cuda
