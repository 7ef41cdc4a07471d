// Tiled attention on the tensor cores, with an online softmax. A "row" is one
// query head of one token. A thread block takes 64 rows through the KV blocks
// that they see, and loads the next while it works on one. Queries and weights
// are rounded to halves; sums are floats.
//
// kWidth is the head size, or the next that has a kernel: the rest is zeros.

#include "kernels/cuda/device/kernel_parts.h"
#include "kernels/cuda/device/prefill.h"

namespace psa::kernels::cuda {
namespace {

constexpr int kPrefillThreads = 128;
constexpr int kPrefillRows = kPrefillThreads / kLanes * 16;

// The 8 halves of padding put the rows of a matrix in different banks.
template <int kWidth>
struct StagedBlock {
  Half keys[kBlockTokens][kWidth + 8];
  Half values[kBlockTokens][kWidth + 8];
};

template <int kWidth>
struct PrefillShared {
  Half queries[kPrefillRows][kWidth + 8];
  StagedBlock<kWidth> blocks[2];
};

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

// Rows past the view's end become zeros: a NaN would survive a weight of 0.
template <int kWidth>
__device__ __forceinline__ void StageBlock(const BlockView& view, int head_size,
                                           StagedBlock<kWidth>& staged) {
  constexpr int kAcross = kWidth / 8;
  const int channel = Thread() % kAcross * 8;
  const int elements = kBlockTokens * head_size;
#pragma unroll
  for (int i = 0; i < kBlockTokens * kAcross / kPrefillThreads; ++i) {
    const int row = (i * kPrefillThreads + Thread()) / kAcross;
    const bool wanted = row < view.end_row && channel < head_size;
    const int at = wanted ? row * head_size + channel : 0;
    Half* const keys = &staged.keys[row][channel];
    Half* const values = &staged.values[row][channel];
    if (view.type == KvType::kF16 || !wanted) {
      StartCopy(view.keys + 2 * at, wanted, keys);
      StartCopy(view.values + 2 * at, wanted, values);
      continue;
    }
    const std::byte* const centres = view.keys + elements + 2 * channel;
    Store(Dequantized(Load<uint2>(view.keys + at), Load<uint4>(centres),
                      Load<uint4>(centres + 2 * head_size)),
          keys);
    const uint32_t step =
        Load<Half>(view.values + elements + 2 * row) * 0x10001u;
    Store(Dequantized(Load<uint2>(view.values + at), {},
                      {step, step, step, step}),
          values);
  }
}

// Where a row lies in the job's queries, outputs and carry.
__device__ __forceinline__ int64_t RowOffset(const PrefillArgs& args,
                                             const PrefillJob& job, int row) {
  return int64_t{row / args.group} * job.stride +
         row % args.group * args.head_size;
}

// Scaled so that scores are powers of 2.
template <int kWidth>
__device__ __forceinline__ void StageQueries(const PrefillArgs& args,
                                             const PrefillJob& job,
                                             int first_row,
                                             PrefillShared<kWidth>& shared) {
  constexpr int kAcross = kWidth / 4;
  for (int i = Thread(); i < kPrefillRows * kAcross; i += kPrefillThreads) {
    const int row = first_row + i / kAcross, channel = i % kAcross * 4;
    float4 query = {};
    if (row < job.tokens * args.group && channel < args.head_size)
      query = Load<float4>(job.queries + RowOffset(args, job, row) + channel);
    Store(ToHalves(query * (args.scale * 1.44269504f)),
          &shared.queries[i / kAcross][channel]);
  }
}

// One lane's part of the attention of rows g and g + 8 of its warp. Arrays of
// four are laid out as MmaHalves's result is.
template <int kWidth>
class RowPair {
 public:
  // `positions` are those of the two rows' tokens.
  __device__ __forceinline__ void Attend(const PrefillShared<kWidth>& shared,
                                         const StagedBlock<kWidth>& block,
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
  __device__ __forceinline__ void Resume(int lower, const float* output,
                                         const float* carry, int head_size) {
    best_[lower] = carry[4];
    mass_[lower] = carry[InQuad()];
#pragma unroll
    for (int n = 0; n < kWidth / 8; ++n) {
      if (8 * n >= head_size) continue;
      const auto pair = Load<float2>(output + 8 * n + 2 * InQuad());
      sums_[n][2 * lower] = pair.x;
      sums_[n][2 * lower + 1] = pair.y;
    }
  }

  __device__ __forceinline__ void Suspend(int lower, float* carry) const {
    if (InQuad() == 0) carry[4] = best_[lower];
    carry[InQuad()] = mass_[lower];
  }

  // For the whole warp to call.
  __device__ __forceinline__ float Mass(int lower) const {
    return SumOfLanes<4>(mass_[lower]);
  }

  __device__ __forceinline__ void Write(int lower, float factor, int head_size,
                                        float* output) const {
#pragma unroll
    for (int n = 0; n < kWidth / 8; ++n) {
      if (8 * n >= head_size) continue;
      Store(float2{sums_[n][2 * lower] * factor,
                   sums_[n][2 * lower + 1] * factor},
            output + 8 * n + 2 * InQuad());
    }
  }

 private:
  static __device__ __forceinline__ void Score(
      const PrefillShared<kWidth>& shared, const StagedBlock<kWidth>& block,
      float (&scores)[kBlockTokens / 8][4]) {
#pragma unroll
    for (int c = 0; c < kWidth; c += 16) {
      const uint4 queries = LoadMatrices(
          &shared.queries[Warp() * 16 + Lane() % 16][c + Lane() / 16 * 8]);
#pragma unroll
      for (int n = 0; n < kBlockTokens / 8; n += 2) {
        const uint4 keys =
            LoadMatrices(&block.keys[8 * n + Lane() / 16 * 8 + Lane() % 8]
                                    [c + Lane() / 8 % 2 * 8]);
        MmaHalves(queries, {keys.x, keys.y}, scores[n]);
        MmaHalves(queries, {keys.z, keys.w}, scores[n + 1]);
      }
    }
  }

  // Turns a row's scores into weights. Its own token is row `own` of the block.
  __device__ __forceinline__ void Weigh(int lower, int own, int window,
                                        float (&scores)[kBlockTokens / 8][4]) {
    // Weights are raised by 2^12, so that light ones are still normal halves.
    constexpr float kHeadroom = 12;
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
    for (int n = 0; n < kWidth / 8; ++n) {
      sums_[n][2 * lower] *= keep;
      sums_[n][2 * lower + 1] *= keep;
    }
  }

  __device__ __forceinline__ void Mix(
      const StagedBlock<kWidth>& block,
      const float (&weights)[kBlockTokens / 8][4]) {
#pragma unroll
    for (int k = 0; k < kBlockTokens / 8; k += 2) {
      const uint4 pairs = {ToPair(weights[k][0], weights[k][1]),
                           ToPair(weights[k][2], weights[k][3]),
                           ToPair(weights[k + 1][0], weights[k + 1][1]),
                           ToPair(weights[k + 1][2], weights[k + 1][3])};
#pragma unroll
      for (int n = 0; n < kWidth / 8; n += 2) {
        const uint4 values = LoadMatricesTransposed(
            &block.values[8 * k + Lane() % 16][8 * n + Lane() / 16 * 8]);
        MmaHalves(pairs, {values.x, values.y}, sums_[n]);
        MmaHalves(pairs, {values.z, values.w}, sums_[n + 1]);
      }
    }
  }

  float best_[2] = {-kInfinity, -kInfinity};
  // Of this lane's tokens alone.
  float mass_[2] = {};
  float sums_[kWidth / 8][4] = {};
};

template <int kWidth>
__global__ void __launch_bounds__(kPrefillThreads)
    PrefillKernel(PrefillArgs args) {
  const PrefillJob job = args.jobs[blockIdx.x];
  const int rows = job.tokens * args.group;
  const int first_row = blockIdx.y * kPrefillRows;
  if (first_row >= rows) return;
  // Rows past the end act as the last one, and write nothing.
  const auto position_of = [&](int row) {
    return job.length - job.tokens + min(row, rows - 1) / args.group;
  };
  const int own_row = first_row + Warp() * 16 + Quad();
  const int positions[2] = {position_of(own_row), position_of(own_row + 8)};
  const int oldest_seen =
      job.window > 0 ? max(0, position_of(first_row) + 1 - job.window) : 0;
  const int begin = max(job.first_block, oldest_seen / kBlockTokens);
  const int end =
      min(job.end_block,
          position_of(first_row + kPrefillRows - 1) / kBlockTokens + 1);
  const auto view_of = [&](int block) {
    return args.views[job.first_view + min(block, job.end_block - 1) -
                      job.first_block];
  };

  auto& shared = SharedMemory<PrefillShared<kWidth>>();
  if (begin < end)
    StageBlock(view_of(begin), args.head_size, shared.blocks[begin % 2]);
  StageQueries(args, job, first_row, shared);
  RowPair<kWidth> attention;
#pragma unroll
  for (int lower = 0; lower < 2; ++lower) {
    if (!job.resumes || own_row + 8 * lower >= rows) continue;
    const int64_t at = RowOffset(args, job, own_row + 8 * lower);
    attention.Resume(lower, job.outputs + at, job.carry + at, args.head_size);
  }

  BlockView next = view_of(begin + 1);
  for (int block = begin; block < end; ++block) {
    AwaitCopies();
    // This block is now whole, and no warp still reads the one before.
    __syncthreads();
    if (block + 1 < end)
      StageBlock(next, args.head_size, shared.blocks[(block + 1) % 2]);
    next = view_of(block + 2);
    attention.Attend(shared, shared.blocks[block % 2], block * kBlockTokens,
                     positions, job.window);
  }

  // A row's lanes have all read its carry before any writes it.
  __syncwarp();
#pragma unroll
  for (int lower = 0; lower < 2; ++lower) {
    const float mass = attention.Mass(lower);
    if (own_row + 8 * lower >= rows) continue;
    const int64_t at = RowOffset(args, job, own_row + 8 * lower);
    if (!job.ends) attention.Suspend(lower, job.carry + at);
    attention.Write(lower, job.ends ? 1 / mass : 1, args.head_size,
                    job.outputs + at);
  }
}

template <int kWidth>
cudaError_t LaunchPrefill(const PrefillArgs& args, cudaStream_t stream) {
  const dim3 grid(args.count,
                  DivideUp(args.most_tokens * args.group, kPrefillRows));
  return LaunchKernel<PrefillShared<kWidth>>(PrefillKernel<kWidth>, grid,
                                             kPrefillThreads, args, stream);
}

}  // namespace

cudaError_t Launch(const PrefillArgs& args, cudaStream_t stream) {
  if (args.head_size <= 64) return LaunchPrefill<64>(args, stream);
  if (args.head_size <= 128) return LaunchPrefill<128>(args, stream);
  return LaunchPrefill<kMaxGpuHeadSize>(args, stream);
}

}  // namespace psa::kernels::cuda
