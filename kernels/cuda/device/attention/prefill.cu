// Tiled attention on the tensor cores, with an online softmax. A thread block
// takes some rows through the KV blocks that they see, and loads the next while
// it works on one. Queries and weights are rounded to halves; sums are floats.
//
// kWidth is the head size, or the next that has a kernel: the rest is zeros.

#include "kernels/cuda/device/attention/prefill.h"
#include "kernels/cuda/device/k6v4_parts.h"
#include "kernels/cuda/device/kernel_parts.h"

namespace psa::kernels::cuda {
namespace {

constexpr int kPrefillThreads = 128;
constexpr float kLog2E = 1.44269504f;
// Weights are raised by 2^12, so that light ones are still normal halves.
constexpr float kHeadroom = 12;

// Each row's runs of 8 halves are shuffled, which puts the rows of a matrix in
// different banks without padding.
template <int kRows, int kWidth>
struct SharedRows {
  __device__ __forceinline__ Half* At(int row, int channel) {
    return &halves[row][channel ^ row % 8 * 8];
  }
  Half halves[kRows][kWidth];
};

template <int kWidth>
struct StagedBlock {
  SharedRows<kBlockTokens, kWidth> keys, values;
};

// The widest heads have room for one block, and too many sums for a warp: two
// take the same rows, each with half of the values' channels.
template <int kWidth>
struct PrefillShared {
  static constexpr int kRows = PrefillRows(kWidth);
  static constexpr int kRowWarps = kRows / 16;
  static constexpr int kColumns =
      kWidth * kRowWarps / (kPrefillThreads / kLanes);
  static constexpr int kStages = kWidth > 256 ? 1 : 2;

  SharedRows<kRows, kWidth> queries;
  StagedBlock<kWidth> blocks[kStages];
};
// Two fit an SM of 100 KB, which takes 1 KB for each.
static_assert(2 * (sizeof(PrefillShared<128>) + 1024) <= 100 << 10);

// Rows past the view's end become zeros: a NaN would survive a weight of 0.
template <int kWidth>
__device__ __forceinline__ void StageBlock(const BlockView& view, int head_size,
                                           StagedBlock<kWidth>& staged) {
  constexpr int kAcross = kWidth / 8;
  const int channel = Thread() % kAcross * 8;
#pragma unroll 4
  for (int i = 0; i < kBlockTokens * kAcross / kPrefillThreads; ++i) {
    const int row = (i * kPrefillThreads + Thread()) / kAcross;
    const bool wanted = row < view.end_row && channel < head_size;
    const int at = wanted ? row * head_size + channel : 0;
    StartCopy(view.keys + 2 * at, wanted, staged.keys.At(row, channel));
    StartCopy(view.values + 2 * at, wanted, staged.values.At(row, channel));
  }
}

// How a job's rows are numbered. With a mask, those that share an entry of it
// are neighbours. Rows past the end act as the last one.
struct RowOrder {
  __device__ __forceinline__ int rows() const {
    return job.tokens * shape.group;
  }
  __device__ __forceinline__ int Token(int row) const {
    row = min(row, rows() - 1);
    if (job.mask == nullptr) return row / shape.group;
    return row / kBlockTokens / shape.group * kBlockTokens + row % kBlockTokens;
  }
  __device__ __forceinline__ int QueryHead(int row) const {
    return (job.mask == nullptr ? row : row / kBlockTokens) % shape.group;
  }
  __device__ __forceinline__ int Position(int row) const {
    return job.length - job.tokens + Token(row);
  }
  // In the job's queries and outputs.
  __device__ __forceinline__ int64_t Offset(int row) const {
    return int64_t{Token(row)} * job.stride + QueryHead(row) * shape.head_size;
  }
  __device__ __forceinline__ float* State(int split, int row) const {
    return job.state +
           (int64_t{split} * rows() + row) * (shape.head_size + kStateExtras);
  }
  __device__ __forceinline__ bool Reads(int row, int block) const {
    return job.mask == nullptr ||
           job.mask[int64_t{min(row, rows() - 1) / kBlockTokens} *
                        job.mask_blocks +
                    block] != 0;
  }

  const PrefillJob& job;
  const Shape& shape;
};

// Scaled so that scores are powers of 2.
template <int kWidth>
__device__ __forceinline__ void StageQueries(const RowOrder& order,
                                             int first_row,
                                             PrefillShared<kWidth>& shared) {
  constexpr int kAcross = kWidth / 4;
  for (int i = Thread(); i < PrefillRows(kWidth) * kAcross;
       i += kPrefillThreads) {
    const int row = first_row + i / kAcross, channel = i % kAcross * 4;
    float4 query = {};
    if (row < order.rows() && channel < order.shape.head_size)
      query = Load<float4>(order.job.queries + order.Offset(row) + channel);
    Store(ToHalves(query * (order.shape.scale * kLog2E)),
          shared.queries.At(i / kAcross, channel));
  }
}

// One lane's part of the attention of rows g and g + 8 of its warp. Arrays of
// four are laid out as MmaHalves's result is.
template <int kWidth>
class RowPair {
 public:
  using Shared = PrefillShared<kWidth>;
  static constexpr int kColumns = Shared::kColumns;

  // The warp's, within its thread block.
  static __device__ __forceinline__ int FirstRow() {
    return Warp() % Shared::kRowWarps * 16;
  }
  static __device__ __forceinline__ int FirstColumn() {
    return kColumns == kWidth ? 0 : Warp() / Shared::kRowWarps * kColumns;
  }

  // `positions` are those of the two rows' tokens.
  __device__ __forceinline__ void Attend(Shared& shared,
                                         StagedBlock<kWidth>& block,
                                         int first_position,
                                         const int (&positions)[2],
                                         int window) {
    float scores[kBlockTokens / 8][4] = {};
    Score(shared, block, scores);
#pragma unroll
    for (int lower = 0; lower < 2; ++lower)
      Weigh(lower, positions[lower] - first_position, window, scores);
    Mix(block, scores);
  }

  // Between pieces the state goes through memory as it is, so no bit changes.
  __device__ __forceinline__ void Resume(int lower, const float* state,
                                         int head_size) {
    mass_[lower] = state[head_size + InQuad()];
    best_[lower] = state[head_size + 4];
#pragma unroll
    for (int n = 0; n < kColumns / 8; ++n) {
      if (FirstColumn() + 8 * n >= head_size) continue;
      const auto pair =
          Load<float2>(state + FirstColumn() + 8 * n + 2 * InQuad());
      sums_[n][2 * lower] = pair.x;
      sums_[n][2 * lower + 1] = pair.y;
    }
  }

  __device__ __forceinline__ void Suspend(int lower, float* state,
                                          int head_size) const {
    if (FirstColumn() == 0) {
      state[head_size + InQuad()] = mass_[lower];
      if (InQuad() == 0) state[head_size + 4] = best_[lower];
    }
#pragma unroll
    for (int n = 0; n < kColumns / 8; ++n) {
      if (FirstColumn() + 8 * n >= head_size) continue;
      Store(float2{sums_[n][2 * lower], sums_[n][2 * lower + 1]},
            state + FirstColumn() + 8 * n + 2 * InQuad());
    }
  }

 private:
  static __device__ __forceinline__ void Score(
      Shared& shared, StagedBlock<kWidth>& block,
      float (&scores)[kBlockTokens / 8][4]) {
#pragma unroll 8
    for (int c = 0; c < kWidth; c += 16) {
      const uint4 queries = LoadMatrices(
          shared.queries.At(FirstRow() + Lane() % 16, c + Lane() / 16 * 8));
#pragma unroll
      for (int n = 0; n < kBlockTokens / 8; n += 2) {
        const uint4 keys = LoadMatrices(block.keys.At(
            8 * n + Lane() / 16 * 8 + Lane() % 8, c + Lane() / 8 % 2 * 8));
        MmaHalves(queries, {keys.x, keys.y}, scores[n]);
        MmaHalves(queries, {keys.z, keys.w}, scores[n + 1]);
      }
    }
  }

  // Turns a row's scores into weights. Its own token is row `own` of the block.
  __device__ __forceinline__ void Weigh(int lower, int own, int window,
                                        float (&scores)[kBlockTokens / 8][4]) {
    const uint32_t reach = window > 0 ? window : INT32_MAX;
    float best = best_[lower];
#pragma unroll
    for (int i = 0; i < kBlockTokens / 4; ++i) {
      float& score = scores[i / 2][2 * lower + i % 2];
      // A later token's age wraps around.
      const uint32_t age = own - (i / 2 * 8 + 2 * InQuad() + i % 2);
      if (age >= reach) score = -kInfinity;
      best = fmaxf(best, score);
    }
    best = MaxOfLanes<4>(best);
    const float keep = exp2f(best_[lower] - ExpBase(best));
    best_[lower] = best;
    float mass = 0;
#pragma unroll
    for (int i = 0; i < kBlockTokens / 4; ++i) {
      float& score = scores[i / 2][2 * lower + i % 2];
      score = exp2f(score - ExpBase(best) + kHeadroom);
      mass += score;
    }
    mass_[lower] = fmaf(mass_[lower], keep, mass);
#pragma unroll
    for (int n = 0; n < kColumns / 8; ++n) {
      sums_[n][2 * lower] *= keep;
      sums_[n][2 * lower + 1] *= keep;
    }
  }

  __device__ __forceinline__ void Mix(
      StagedBlock<kWidth>& block, const float (&weights)[kBlockTokens / 8][4]) {
#pragma unroll
    for (int k = 0; k < kBlockTokens / 8; k += 2) {
      const uint4 pairs = {ToPair(weights[k][0], weights[k][1]),
                           ToPair(weights[k][2], weights[k][3]),
                           ToPair(weights[k + 1][0], weights[k + 1][1]),
                           ToPair(weights[k + 1][2], weights[k + 1][3])};
#pragma unroll
      for (int n = 0; n < kColumns / 8; n += 2) {
        const uint4 values = LoadMatricesTransposed(block.values.At(
            8 * k + Lane() % 16, FirstColumn() + 8 * n + Lane() / 16 * 8));
        MmaHalves(pairs, {values.x, values.y}, sums_[n]);
        MmaHalves(pairs, {values.z, values.w}, sums_[n + 1]);
      }
    }
  }

  float best_[2] = {-kInfinity, -kInfinity};
  // Of this lane's tokens alone.
  float mass_[2] = {};
  float sums_[kColumns / 8][4] = {};
};

// The first block from `block` on, in steps of the splits, that one of the two
// rows reads; `end` or more if there is none.
__device__ __forceinline__ int NextBlock(const RowOrder& order, int first_row,
                                         int last_row, int block, int end) {
  const int step = order.job.splits;
  for (; order.job.mask != nullptr && block < end; block += kLanes * step) {
    const int own = block + Lane() * step;
    const uint32_t read =
        LanesWhere(own < end &&
                   (order.Reads(first_row, own) || order.Reads(last_row, own)));
    if (read != 0) return block + (__ffs(read) - 1) * step;
  }
  return block;
}

// The last rows see the most, so they start first.
template <int kWidth>
__global__ void __launch_bounds__(kPrefillThreads, kWidth <= 128 ? 2 : 1)
    PrefillKernel(PrefillArgs args) {
  using Shared = PrefillShared<kWidth>;
  const PrefillJob& job = args.jobs[blockIdx.x / args.most_splits];
  const RowOrder order = {job, args.shape};
  const int size = args.shape.head_size, split = blockIdx.x % args.most_splits;
  const int first_row = (gridDim.y - 1 - blockIdx.y) * Shared::kRows;
  const int last_row = first_row + Shared::kRows - 1;
  if (first_row >= order.rows() || split >= job.splits) return;
  const int own_row = first_row + RowPair<kWidth>::FirstRow() + Quad();
  const int positions[2] = {order.Position(own_row),
                            order.Position(own_row + 8)};
  const int oldest_seen =
      job.window > 0 ? max(0, order.Position(first_row) + 1 - job.window) : 0;
  const int begin = max(job.first_block, oldest_seen / kBlockTokens);
  const int end =
      min(job.end_block, order.Position(last_row) / kBlockTokens + 1);
  Shared& shared = SharedMemory<Shared>();
  const auto stage = [&](int block, int buffer) {
    if (block >= end) return;
    const BlockView view = args.views[job.first_view + block - job.first_block];
    StageBlock(view, size, shared.blocks[buffer]);
  };

  int block = NextBlock(
      order, first_row, last_row,
      begin + (split + job.splits - begin % job.splits) % job.splits, end);
  stage(block, 0);
  StageQueries(order, first_row, shared);
  RowPair<kWidth> attention;
#pragma unroll
  for (int lower = 0; lower < 2; ++lower) {
    if (job.resumes && own_row + 8 * lower < order.rows())
      attention.Resume(lower, order.State(split, own_row + 8 * lower), size);
  }

  for (int buffer = 0; block < end; buffer = (buffer + 1) % Shared::kStages) {
    const int next =
        NextBlock(order, first_row, last_row, block + job.splits, end);
    AwaitCopies();
    // This block is now whole, and no warp still reads the one before.
    __syncthreads();
    if constexpr (Shared::kStages == 2) stage(next, 1 - buffer);
    if (order.Reads(own_row, block))
      attention.Attend(shared, shared.blocks[buffer], block * kBlockTokens,
                       positions, job.window);
    if constexpr (Shared::kStages == 1) {
      __syncthreads();
      stage(next, 0);
    }
    block = next;
  }

  // A row's lanes have all read its state before any writes it.
  __syncthreads();
#pragma unroll
  for (int lower = 0; lower < 2; ++lower) {
    if (own_row + 8 * lower < order.rows())
      attention.Suspend(lower, order.State(split, own_row + 8 * lower), size);
  }
}

// A quad for each row.
__global__ void MergeSplitsKernel(PrefillArgs args) {
  const PrefillJob& job = args.jobs[blockIdx.y];
  const RowOrder order = {job, args.shape};
  const int size = args.shape.head_size,
            row = (blockIdx.x * Threads() + Thread()) / 4;
  if (!job.ends || row >= order.rows()) return;
  const float sink = job.sinks != nullptr
                         ? job.sinks[order.QueryHead(row)] * kLog2E
                         : -kInfinity;
  float best = sink;
  for (int split = 0; split < job.splits; ++split)
    best = fmaxf(best, order.State(split, row)[size + 4]);
  float mass = exp2f(sink - best + kHeadroom);
  for (int split = 0; split < job.splits; ++split) {
    const float* const extras = order.State(split, row) + size;
    mass += Dot(Load<float4>(extras), {1, 1, 1, 1}) * exp2f(extras[4] - best);
  }
  for (int channel = 4 * InQuad(); channel < size; channel += 16) {
    float4 sum = {};
    for (int split = 0; split < job.splits; ++split) {
      const float* const state = order.State(split, row);
      sum = sum + Load<float4>(state + channel) * exp2f(state[size + 4] - best);
    }
    Store(sum * (1 / mass), job.outputs + order.Offset(row) + channel);
  }
}

// Eight q8 codes as centre + step * code.
__device__ __forceinline__ uint4 Dequantized(uint2 codes, uint4 centres,
                                             uint4 steps) {
  const auto four = [](uint32_t code, uint2 centre, uint2 step) {
    return ToHalves(FromHalves(centre) +
                    FromHalves(step) * FromHalves(BytesToHalves(code)));
  };
  const uint2 low = four(codes.x, {centres.x, centres.y}, {steps.x, steps.y});
  const uint2 high = four(codes.y, {centres.z, centres.w}, {steps.z, steps.w});
  return {low.x, low.y, high.x, high.y};
}

// A thread block for each KV block.
__global__ void WidenBlocksKernel(WidenBlocksArgs args) {
  const BlockView view = args.blocks[blockIdx.x];
  const int size = args.head_size, elements = kBlockTokens * size;
  Half* const keys = args.halves + int64_t{blockIdx.x} * 2 * elements;
  if (view.type == KvType::kK6V4) {
    for (int at = 4 * Thread(); at < elements; at += 4 * Threads()) {
      Store(ToHalves(SixBitKey(view, size, at / size, at % size)), keys + at);
      Store(ToHalves(FourBitValue(view, size, at / size, at % size)),
            keys + elements + at);
    }
    return;
  }
  for (int at = 8 * Thread(); at < elements; at += 8 * Threads()) {
    const std::byte* const centres = view.keys + elements + at % size * 2;
    Store(Dequantized(Load<uint2>(view.keys + at), Load<uint4>(centres),
                      Load<uint4>(centres + 2 * size)),
          keys + at);
    const uint32_t step =
        Load<Half>(view.values + elements + at / size * 2) * 0x10001u;
    Store(Dequantized(Load<uint2>(view.values + at), {},
                      {step, step, step, step}),
          keys + elements + at);
  }
}

template <int kWidth>
cudaError_t LaunchPrefill(const PrefillArgs& args, cudaStream_t stream) {
  const dim3 grid(
      args.count * args.most_splits,
      DivideUp(args.most_tokens * args.shape.group, PrefillRows(kWidth)));
  return LaunchKernel(PrefillKernel<kWidth>, grid, kPrefillThreads,
                      sizeof(PrefillShared<kWidth>), args, stream);
}

}  // namespace

cudaError_t Launch(const PrefillArgs& args, cudaStream_t stream) {
  if (args.shape.head_size <= 64) return LaunchPrefill<64>(args, stream);
  if (args.shape.head_size <= 128) return LaunchPrefill<128>(args, stream);
  if (args.shape.head_size <= 256) return LaunchPrefill<256>(args, stream);
  return LaunchPrefill<kMaxHeadSize>(args, stream);
}

cudaError_t Launch(const MergeSplitsArgs& args, cudaStream_t stream) {
  const dim3 grid(DivideUp(args.most_tokens * args.shape.group, kLanes / 4),
                  args.count);
  return LaunchKernel<PrefillArgs>(MergeSplitsKernel, grid, kLanes, 0, args,
                                   stream);
}

cudaError_t Launch(const WidenBlocksArgs& args, cudaStream_t stream) {
  return LaunchKernel(WidenBlocksKernel, args.count, kPrefillThreads, 0, args,
                      stream);
}

}  // namespace psa::kernels::cuda
