// Score, Sort and Rank; see decode.h. In each grid, x is the head.

#include "kernels/cuda/device/attention/decode_parts.h"
#include "kernels/cuda/device/attention/microbatch_parts.h"

namespace psa::kernels::cuda {
namespace {

struct ScoreShared {
  float scores[kMaxGroup][kScoreRun];
};

__device__ __forceinline__ void ScoreRun(const DecodeArgs& args,
                                         const HeadJob& job, int run) {
  const Shape& shape = args.shape;
  ScoreShared& shared = SharedMemory<ScoreShared>();
  const int first_block = run * kScoreRun;
  const int count = min(kScoreRun, job.blocks - first_block);
  for (int i = Warp(); i < count; i += Warps()) {
    const auto* const summary =
        reinterpret_cast<const Half*>(SummaryOf(args, job, first_block + i));
    for (int first = 0; first < shape.group; first += kQueriesAtOnce) {
      const int q = QueryOfLane(first, shape.group);
      const float* const query = job.queries + q * shape.head_size;
      const float score =
          job.ranking == Ranking::kSketch
              ? ScoreSketch(summary, query, shape) + job.sketch_bias
              : ScoreBox(summary, job.ranking == Ranking::kBox, query, shape);
      if (InQuad() == 0 && q == first + Quad()) shared.scores[q][i] = score;
    }
  }
  __syncthreads();
  static_assert(kScoreRun == kLanes);
  for (int q = Warp(); q < shape.group; q += Warps()) {
    if (Lane() < count)
      job.scores[int64_t{q} * job.blocks + first_block + Lane()] =
          shared.scores[q][Lane()];
    const float total = LogSum(shared.scores[q], count);
    if (Lane() == 0)
      job.run_scores[q * DivideUp(job.blocks, kScoreRun) + run] = total;
  }
  __syncthreads();
}

// Also sets up what Attend counts in.
__device__ __forceinline__ void AttendToOpenBlock(const HeadJob& job,
                                                  const Shape& shape) {
  AttendShared& shared = SharedMemory<AttendShared>();
  if (Thread() == 0) {
    Microbatch& batch = shared.batch;
    batch.keys[0] = job.open.keys;
    batch.values_offset = job.open.values - job.open.keys;
    batch.first_row[0] = job.open.first_row;
    batch.end_row[0] = job.open.end_row;
    batch.count = 1;
    batch.index = 0;
    *job.counters = {};
  }
  for (int n = Thread(); n < job.microbatches(); n += Threads())
    job.states[n] = MicrobatchState::kUntouched;
  __syncthreads();
  AttendToMicrobatch<KvType::kF16>(job, shape, shared);
  if (const int q = Thread(); q < shape.group) {
    job.query_counters[q] = {
        .open = LogAdd(LogMass(job.partial_softmax[q]), SinkOf(job, q)),
        .lightest = kInfinity};
  }
}

// A head's first thread block takes its open block.
__global__ void __launch_bounds__(kAttendThreads, 4)
    ScoreKernel(DecodeArgs args) {
  const HeadJob& job = args.jobs[blockIdx.x];
  if (blockIdx.y == 0) return AttendToOpenBlock(job, args.shape);
  if (job.ranking == Ranking::kNone) return;
  for (int run = blockIdx.y - 1; run * kScoreRun < job.blocks;
       run += gridDim.y - 1)
    ScoreRun(args, job, run);
}

struct SortShared {
  uint64_t keys[kSortRun];
  int blocks[kSortRun];
  // The logarithm of each query head's estimated mass.
  float totals[kMaxGroup];
};

// A block ranks by its largest share in any query head, after the first block
// and the newest.
__device__ __forceinline__ uint64_t SortKey(const HeadJob& job, int group,
                                            int block, const float* totals) {
  if (block == 0 || block == job.blocks - 1) return block;
  float best = -kInfinity;
  for (int q = 0; q < group; ++q)
    best = fmaxf(best, job.scores[int64_t{q} * job.blocks + block] - totals[q]);
  // The bits of a positive float sort as it does; the index breaks ties.
  return (uint64_t{__float_as_uint(fabsf(best))} + 1) << 32 | block;
}

// From the lightest up, so that small tails keep their precision.
__device__ __forceinline__ void SumTails(const HeadJob& job, int group, int run,
                                         int count, const SortShared& shared) {
  for (int q = Warp(); q < group; q += Warps()) {
    float* const tails =
        job.run_tails + int64_t{run} * (kSortRun + 1) * group + q;
    if (Lane() == 0) tails[count * group] = 0;
    float later = 0;
    for (int end = count; end > 0; end -= kLanes) {
      const int i = end - 1 - Lane();
      float sum = 0;
      if (i >= 0)
        sum = AtLeast(job.scores[int64_t{q} * job.blocks + shared.blocks[i]] -
                      shared.totals[q]);
      sum = ScanLanes(sum, [](float a, float b) { return a + b; });
      if (i >= 0) tails[i * group] = later + sum;
      later += __shfl_sync(kAllLanes, sum, kLanes - 1);
    }
  }
}

// A thread for each block of a run, which counts the keys below its own.
__global__ void __launch_bounds__(kSortRun, 2) SortKernel(DecodeArgs args) {
  const HeadJob& job = args.jobs[blockIdx.x];
  const int group = args.shape.group, first_run = blockIdx.y;
  if (job.ranking == Ranking::kNone || first_run >= job.sort_runs()) return;
  SortShared& shared = SharedMemory<SortShared>();
  for (int q = Warp(); q < group; q += Warps()) {
    const int runs = DivideUp(job.blocks, kScoreRun);
    float total = LogSum(job.run_scores + q * runs, runs);
    // Only a score that is a mass can be weighed against the open block.
    if (job.ranking == Ranking::kSketch)
      total = LogAdd(total, job.query_counters[q].open);
    if (Lane() != 0) continue;
    shared.totals[q] = total;
    if (first_run == 0) job.query_counters[q].unit = total;
  }
  for (int run = first_run; run < job.sort_runs(); run += gridDim.y) {
    const int first = run * kSortRun, count = min(kSortRun, job.blocks - first);
    __syncthreads();
    if (Thread() < count)
      shared.keys[Thread()] =
          SortKey(job, group, first + Thread(), shared.totals);
    __syncthreads();
    if (Thread() < count) {
      const uint64_t key = shared.keys[Thread()];
      int place = 0;
#pragma unroll 8
      for (int i = 0; i < count; ++i) place += shared.keys[i] < key;
      job.sort_keys[first + place] = key;
      shared.blocks[place] = first + Thread();
    }
    __syncthreads();
    if (job.ranking == Ranking::kSketch)
      SumTails(job, group, run, count, shared);
  }
}

// How many of a run's keys are below `key`.
__device__ __forceinline__ int PlaceInRun(const HeadJob& job, int run,
                                          uint64_t key) {
  const uint64_t* const keys = job.sort_keys + run * kSortRun;
  const int count = min(kSortRun, job.blocks - run * kSortRun);
  int place = 0;
#pragma unroll
  for (int step = kSortRun; step > 0; step /= 2) {
    if (place + step <= count && keys[place + step - 1] < key) place += step;
  }
  return place;
}

// A thread for each block, which looks for its place in every run.
__global__ void __launch_bounds__(kSortRun) RankKernel(DecodeArgs args) {
  const HeadJob& job = args.jobs[blockIdx.x];
  if (job.ranking == Ranking::kNone) return;
  const int group = args.shape.group;
  const int estimates = job.ranking == Ranking::kSketch ? group : 0;
  for (int i = blockIdx.y * kSortRun + Thread(); i < job.blocks;
       i += gridDim.y * kSortRun) {
    const uint64_t key = job.sort_keys[i];
    for (int first = 0; first == 0 || first < estimates;
         first += kQueriesAtOnce) {
      int rank = 0;
      float unread[kQueriesAtOnce] = {};
#pragma unroll 4
      for (int run = 0; run < job.sort_runs(); ++run) {
        const int place = PlaceInRun(job, run, key);
        rank += place;
        const int64_t at = (int64_t{run} * (kSortRun + 1) + place) * group;
#pragma unroll
        for (int q = 0; q < kQueriesAtOnce; ++q) {
          if (first + q < estimates) unread[q] += job.run_tails[at + first + q];
        }
      }
      job.order[rank] = static_cast<int32_t>(key);
#pragma unroll
      for (int q = 0; q < kQueriesAtOnce; ++q) {
        if (first + q < estimates)
          job.unread[int64_t{rank} * group + first + q] = unread[q];
      }
    }
  }
}

dim3 SortGrid(const DecodeArgs& args) {
  return dim3(args.heads, DivideUp(args.workers, 4));
}

}  // namespace

cudaError_t Launch(const ScoreArgs& args, cudaStream_t stream) {
  static_assert(sizeof(ScoreShared) >= sizeof(AttendShared));
  return LaunchKernel<DecodeArgs>(
      ScoreKernel, dim3(args.heads, 1 + args.workers), kAttendThreads,
      sizeof(ScoreShared), args, stream);
}

cudaError_t Launch(const SortArgs& args, cudaStream_t stream) {
  return LaunchKernel<DecodeArgs>(SortKernel, SortGrid(args), kSortRun,
                                  sizeof(SortShared), args, stream);
}

cudaError_t Launch(const RankArgs& args, cudaStream_t stream) {
  return LaunchKernel<DecodeArgs>(RankKernel, SortGrid(args), kSortRun, 0, args,
                                  stream);
}

}  // namespace psa::kernels::cuda
