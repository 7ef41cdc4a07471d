// See prefill_plan.h. In each grid, y is the job.

#include "kernels/cuda/device/attention/prefill_plan.h"
#include "kernels/cuda/device/attention/score_parts.h"
#include "kernels/cuda/device/k6v4_parts.h"

namespace psa::kernels::cuda {
namespace {

static_assert(kProbeCount == kQueriesAtOnce);
constexpr int kPlanThreads = kProbeCount * kLanes;

__device__ __forceinline__ const float* QueryOf(const PlanArgs& args,
                                                const PlanJob& job, int row,
                                                int probe) {
  const int64_t token =
      row / args.shape.group * kBlockTokens + args.probe_rows[probe];
  return job.queries + token * job.stride +
         row % args.shape.group * args.shape.head_size;
}

// A thread block takes a pass, a warp a row, and a quad a probe. Rows past the
// end repeat the last. The channels are paired as in ScoreSketch.
__global__ void RoundProbesKernel(const __grid_constant__ PlanArgs args) {
  const PlanJob& job = args.jobs[blockIdx.y];
  const int pass = blockIdx.x, steps = args.shape.head_size / 16;
  if (pass >= job.passes(args.shape.group)) return;
  const int row =
      min(pass * kRowsAtOnce + Warp(), job.rows(args.shape.group) - 1);
  const float* const query = QueryOf(args, job, row, Quad());
  for (int step = 0; step < steps; ++step) {
    const float4 q =
        Load<float4>(query + 16 * step + 4 * InQuad()) * args.shape.scale;
    job.probes[(int64_t{pass} * steps + step) * kRowsAtOnce * kLanes +
               Thread()] = ToHalves({q.x, q.z, q.y, q.w});
  }
}

// A sketch's rounded keys in 16 channels, as MmaHalves takes them. A lane reads
// only what it wrote, so this shared memory needs no barrier.
struct UnpackedKeys {
  uint4 lanes[2][kLanes];
};

__device__ __forceinline__ void UnpackSketch(const Half* sketch, int head_size,
                                             UnpackedKeys* keys) {
  const auto* const codes =
      reinterpret_cast<const uint4*>(sketch + 2 * head_size);
  for (int step = 0; step < head_size / 16; ++step) {
    const int c = 16 * step + 4 * InQuad();
    const float4 least = FromHalves(Load<uint2>(sketch + c));
    const float4 steps = FromHalves(Load<uint2>(sketch + head_size + c));
    const auto unpack = [&](uint32_t token) {
      const uint32_t word = token >> 2 * InQuad();
      const float2 even = FromPair(CodesToPair(word));
      const float2 odd = FromPair(CodesToPair(word >> 8));
      const float4 key = least + steps * float4{even.x, odd.x, even.y, odd.y};
      return ToHalves({key.x, key.z, key.y, key.w});
    };
    const uint4 four = codes[step * (kBlockTokens / 4) + Quad()];
    const uint2 k0 = unpack(four.x), k1 = unpack(four.y);
    const uint2 k2 = unpack(four.z), k3 = unpack(four.w);
    keys[step].lanes[0][Lane()] = {k0.x, k0.y, k1.x, k1.y};
    keys[step].lanes[1][Lane()] = {k2.x, k2.y, k3.x, k3.y};
  }
}

// A warp takes one sketch through all the rows that come after its block.
__global__ void ScoreProbesKernel(const __grid_constant__ PlanArgs args) {
  const PlanJob& job = args.jobs[blockIdx.y];
  const int block = blockIdx.x * Warps() + Warp();
  if (block >= job.blocks()) return;
  const int group = args.shape.group, steps = args.shape.head_size / 16;
  UnpackedKeys* const keys = &SharedMemory<UnpackedKeys>() + Warp() * steps;
  UnpackSketch(reinterpret_cast<const Half*>(job.sketches[block]),
               args.shape.head_size, keys);

  const int first_row = max(0, block + 1 - job.first_block) * group;
  for (int pass = first_row / kRowsAtOnce; pass < job.passes(group); ++pass) {
    // One instruction takes the probes of two rows, and eight tokens.
    float dots[kRowsAtOnce / 2][4][4] = {};
    const uint2* probes =
        job.probes + int64_t{pass} * steps * kRowsAtOnce * kLanes + Lane();
#pragma unroll 2
    for (int step = 0; step < steps; ++step, probes += kRowsAtOnce * kLanes) {
      const uint4 first = keys[step].lanes[0][Lane()];
      const uint4 second = keys[step].lanes[1][Lane()];
#pragma unroll
      for (int i = 0; i < kRowsAtOnce / 2; ++i) {
        const uint2 upper = probes[2 * i * kLanes];
        const uint2 lower = probes[(2 * i + 1) * kLanes];
        const uint4 queries = {upper.x, lower.x, upper.y, lower.y};
        MmaHalves(queries, {first.x, first.y}, dots[i][0]);
        MmaHalves(queries, {first.z, first.w}, dots[i][1]);
        MmaHalves(queries, {second.x, second.y}, dots[i][2]);
        MmaHalves(queries, {second.z, second.w}, dots[i][3]);
      }
    }
#pragma unroll
    for (int i = 0; i < kRowsAtOnce; ++i) {
      float scores[kLaneTokens];
#pragma unroll
      for (int n = 0; n < kLaneTokens; ++n)
        scores[n] = dots[i / 2][n / 2][i % 2 * 2 + n % 2];
      const float log_mass = WeighScores(scores).lightest;
      const int64_t row = pass * kRowsAtOnce + i;
      if (InQuad() == 0 && row < job.rows(group))
        job.scores[(row * job.blocks() + block) * kProbeCount + Quad()] =
            log_mass;
    }
  }
}

// Shares are sorted into bins by their exponent and the top of their fraction.
constexpr int kBinShift = 20, kBins = 256;
constexpr int kFirstBin = (0x3f800000 >> kBinShift) - kBins + 1;
// They are summed as integers, so that the order does not matter.
constexpr float kWholeShare = 0x1p31f;

struct ChooseShared {
  unsigned bins[kBins];
  // The logarithm of all that each probe attends to.
  float totals[kProbeCount];
  float own_scores[kProbeCount][kBlockTokens];
  float least_to_read;
  unsigned skipped;
};

__device__ __forceinline__ float ScoreKey(const BlockView& block, int row,
                                          const float* query,
                                          const Shape& shape) {
  const int size = shape.head_size;
  float score = 0;
  for (int c = 0; c < size; c += 4) {
    float4 key;
    if (block.type == KvType::kF16) {
      key = FromHalves(Load<uint2>(block.keys + 2 * (row * size + c)));
    } else if (block.type == KvType::kK6V4) {
      key = SixBitKey(block, size, row, c);
    } else {
      const std::byte* const centres = block.keys + kBlockTokens * size + 2 * c;
      key = FromHalves(Load<uint2>(centres)) +
            FromHalves(Load<uint2>(centres + 2 * size)) *
                FromHalves(
                    BytesToHalves(Load<uint32_t>(block.keys + row * size + c)));
    }
    score += Dot(Load<float4>(query + c), key);
  }
  return score * shape.scale;
}

// A thread block takes a row, and at first a warp takes a probe.
__global__ void __launch_bounds__(kPlanThreads)
    ChooseBlocksKernel(const __grid_constant__ PlanArgs args) {
  const PlanJob& job = args.jobs[blockIdx.y];
  const int row = blockIdx.x, run = row / args.shape.group;
  if (run >= job.runs) return;
  const int blocks = job.first_block + run;
  ChooseShared& shared = SharedMemory<ChooseShared>();
  float* const scores = job.scores + int64_t{row} * job.blocks() * kProbeCount;
  static_assert(kBins == kPlanThreads);
  shared.bins[Thread()] = 0;
  // The sketch of its own block would count the tokens that follow a probe.
  shared.own_scores[Warp()][Lane()] = ScoreKey(
      job.own_blocks[run], Lane(), QueryOf(args, job, row, Warp()), args.shape);
  __syncwarp();
  const float total =
      LogAdd(LogSum(scores + Warp(), blocks, kProbeCount),
             LogSum(shared.own_scores[Warp()], args.probe_rows[Warp()] + 1));
  if (Lane() == 0) {
    shared.totals[Warp()] =
        job.sinks != nullptr ? LogAdd(total, job.sinks[row % args.shape.group])
                             : total;
  }
  __syncthreads();

  // The first probe's scores make way for the shares.
  for (int block = 1 + Thread(); block < blocks - 1; block += kPlanThreads) {
    float share = 0;
    for (int probe = 0; probe < kProbeCount; ++probe) {
      share +=
          __expf(scores[block * kProbeCount + probe] - shared.totals[probe]) /
          kProbeCount;
    }
    scores[block * kProbeCount] = share;
    const int bin =
        static_cast<int>(__float_as_uint(share) >> kBinShift) - kFirstBin;
    atomicAdd(&shared.bins[max(0, min(bin, kBins - 1))],
              static_cast<unsigned>(fminf(share, 1) * kWholeShare));
  }
  __syncthreads();
  if (Thread() == 0) {
    float budget = (1 - job.threshold) * kWholeShare;
    int bins = 0;
    while (bins < kBins && (budget -= shared.bins[bins]) > 0) ++bins;
    shared.least_to_read =
        bins == 0 ? 0 : __uint_as_float((kFirstBin + bins) << kBinShift);
    shared.skipped = 0;
  }
  __syncthreads();
  unsigned skipped = 0;
  for (int block = Thread(); block < job.mask_blocks; block += kPlanThreads) {
    // A NaN is not less than anything, and so is read.
    const bool skips = block > 0 && block < blocks - 1 &&
                       scores[block * kProbeCount] < shared.least_to_read;
    job.mask[int64_t{row} * job.mask_blocks + block] =
        block <= blocks && !skips;
    skipped += skips;
  }
  skipped = SumOfLanes(skipped);
  if (Lane() == 0) atomicAdd(&shared.skipped, skipped);
  __syncthreads();
  if (Thread() == 0) job.skipped[row] = shared.skipped;
}

}  // namespace

cudaError_t Launch(const RoundProbesArgs& args, cudaStream_t stream) {
  const dim3 grid(DivideUp(args.most_runs * args.shape.group, kRowsAtOnce),
                  args.count);
  return LaunchKernel<PlanArgs>(RoundProbesKernel, grid, kRowsAtOnce * kLanes,
                                0, args, stream);
}

cudaError_t Launch(const ScoreProbesArgs& args, cudaStream_t stream) {
  // Three thread blocks then fit an SM of 100 KB.
  constexpr int kMostSharedBytes = 32 << 10;
  const int warp_bytes = args.shape.head_size / 16 * sizeof(UnpackedKeys);
  const int warps = min(4, kMostSharedBytes / warp_bytes);
  return LaunchKernel<PlanArgs>(
      ScoreProbesKernel, dim3(DivideUp(args.most_blocks, warps), args.count),
      warps * kLanes, warps * warp_bytes, args, stream);
}

cudaError_t Launch(const ChooseBlocksArgs& args, cudaStream_t stream) {
  return LaunchKernel<PlanArgs>(
      ChooseBlocksKernel, dim3(args.most_runs * args.shape.group, args.count),
      kPlanThreads, sizeof(ChooseShared), args, stream);
}

}  // namespace psa::kernels::cuda
