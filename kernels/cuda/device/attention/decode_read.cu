// Attend and Finish; see decode.h. In each grid, x is the head.

#include "kernels/cuda/device/attention/decode_parts.h"
#include "kernels/cuda/device/attention/microbatch_parts.h"

namespace psa::kernels::cuda {
namespace {

// Counts microbatch n in the head's bounds. For one warp.
__device__ __forceinline__ void CountRead(const HeadJob& job, int group,
                                          int n) {
  for (int q = Lane(); job.may_stop && q < group; q += kLanes) {
    QueryCounters& counters = job.query_counters[q];
    const Softmax part = job.partial_softmax[int64_t{n + 1} * group + q];
    atomicAdd(&counters.mass, AtMost(LogMass(part) - counters.unit));
    // The bits of a positive float sort as it does.
    atomicMin(reinterpret_cast<unsigned*>(&counters.lightest),
              __float_as_uint(AtLeast(part.lightest - counters.unit)));
  }
}

// Notes that microbatch n cannot be read, and returns whether to look further.
// Its estimate stands in for it, or all later ones would seem to be needed.
__device__ __forceinline__ bool CountMissing(const HeadJob& job, int group,
                                             int n) {
  const bool estimates = job.ranking == Ranking::kSketch;
  for (int q = Lane(); estimates && q < group; q += kLanes) {
    atomicAdd(&job.query_counters[q].mass,
              UnreadFrom(job, group, q, BlocksIn(job, n)) -
                  UnreadFrom(job, group, q, BlocksIn(job, n + 1)));
  }
  int missing = 0;
  if (Lane() == 0) {
    job.states[n] = MicrobatchState::kMissing;
    missing = atomicAdd(&job.counters->missing, 1) + 1;
  }
  // The paper's rule cannot tell how far to go, so it goes an eighth further.
  const int most = job.may_stop && !estimates ? max(2, n / 8) : kMostMissing;
  return __shfl_sync(kAllLanes, missing, 0) < min(most, kMostMissing);
}

// Takes the head's next microbatch, or -1 if no more is needed. For one warp.
__device__ __forceinline__ int TakeMicrobatch(const HeadJob& job, int group) {
  // These are read first, so they count only microbatches before the one taken.
  float masses[kMaxGroup / kLanes], lightest[kMaxGroup / kLanes];
#pragma unroll
  for (int i = 0; i < kMaxGroup / kLanes; ++i) {
    const volatile QueryCounters& counters =
        job.query_counters[min(i * kLanes + Lane(), group - 1)];
    masses[i] = counters.mass + AtMost(counters.open - counters.unit);
    lightest[i] = counters.lightest;
  }
  // Lane 0 takes the ticket for all, and only a barrier orders the lanes.
  __syncwarp();
  __threadfence();
  int n = 0;
  if (Lane() == 0) n = atomicAdd(&job.counters->next, 1);
  n = __shfl_sync(kAllLanes, n, 0);
  __threadfence();
  __syncwarp();
  if (n >= job.microbatches()) return -1;
  if (!job.may_stop || n == 0) return n;
  // Finish rounds otherwise, and must never find a needed one left out.
  constexpr float kMargin = 0.99f;
  bool met = true;
#pragma unroll
  for (int i = 0; i < kMaxGroup / kLanes; ++i) {
    const int q = min(i * kLanes + Lane(), group - 1), read = BlocksIn(job, n);
    const float unread = job.ranking == Ranking::kSketch
                             ? UnreadFrom(job, group, q, read)
                             : lightest[i] * (job.blocks - read);
    met = met && unread <= kMargin * job.slack * masses[i];
  }
  return LanesWhere(!met) == 0 ? -1 : n;
}

// Fills in `batch`, and returns whether its blocks are all in the pool.
__device__ __forceinline__ bool Locate(const DecodeArgs& args,
                                       const HeadJob& job, int n,
                                       Microbatch& batch) {
  const int count = BlocksIn(job, n + 1) - BlocksIn(job, n);
  const int block =
      BlockAtRank(job, n * kBlocksAtOnce + min(Lane(), count - 1));
  const uint32_t slot =
      args.slots[job.table[int64_t{block} * job.table_stride]];
  if (LanesWhere(slot == kNoSlot) != 0) return false;
  if (Lane() < count) {
    batch.keys[Lane()] = args.pool + slot * args.slot_bytes + job.offset;
    if (args.type == KvType::kK6V4)
      batch.sketches[Lane()] = SketchOf(args, job, block);
    batch.first_row[Lane()] = block == 0 ? job.first_row : 0;
    batch.end_row[Lane()] = kBlockTokens;
    if (args.reads != nullptr) atomicAdd(&args.reads[slot], 1U);
  }
  if (Lane() == 0) {
    batch.values_offset =
        BlockLayout{args.type, args.shape.head_size}.values_offset();
    batch.count = count;
    batch.index = n + 1;
  }
  return true;
}

// Leaves `batch` without blocks if there is nothing more to read. For one warp.
__device__ __forceinline__ void FindWork(const DecodeArgs& args,
                                         const HeadJob& job,
                                         Microbatch& batch) {
  const int group = args.shape.group;
  for (int n = 0; (n = TakeMicrobatch(job, group)) >= 0;) {
    if (LanesWhere(job.states[n] == MicrobatchState::kRead) != 0) {
      CountRead(job, group, n);
    } else if (Locate(args, job, n, batch)) {
      return;
    } else if (!CountMissing(job, group, n)) {
      break;
    }
  }
  if (Lane() == 0) batch.count = 0;
}

// Joining a six-bit key's two parts takes more registers.
template <KvType kType>
__global__ void __launch_bounds__(kAttendThreads,
                                  kType == KvType::kK6V4 ? 3 : 4)
    AttendKernel(DecodeArgs args) {
  const HeadJob& job = args.jobs[blockIdx.x];
  // What is under way at the stop is read in vain: at most an eighth of a head.
  const int worker = blockIdx.y;
  if (worker >= DivideUp(job.microbatches(), job.may_stop ? 8 : 1)) return;
  AttendShared& shared = SharedMemory<AttendShared>();
  while (true) {
    if (Warp() == 0) FindWork(args, job, shared.batch);
    __syncthreads();
    if (shared.batch.count == 0) return;
    const int n = shared.batch.index - 1;
    AttendToMicrobatch<kType>(job, args.shape, shared);
    if (Warp() == 0) CountRead(job, args.shape.group, n);
    if (Thread() == 0) job.states[n] = MicrobatchState::kRead;
  }
}

constexpr int kFinishWarps = 8;

struct FinishShared {
  float sums[kFinishWarps][kLanes];
  // The first microbatch that is not read, and how many the threshold takes.
  int gap;
  int needed;
};

// Unread mass over read mass. The masses are logarithms, less the query head's
// unit: a score may be so large that a float near it has few bits to spare.
__device__ __forceinline__ float UnreadRatio(const HeadJob& job, int group,
                                             int q, int read, float mass,
                                             float lightest) {
  if (read == job.blocks) return 0;
  if (job.ranking == Ranking::kSketch)
    return UnreadFrom(job, group, q, read) * expf(-mass);
  // The paper's rule: no unread block outweighs the lightest one seen.
  return expf(lightest - mass) * (job.blocks - read);
}

// The fewest microbatches that satisfy query head q, or `gap` + 1 if those
// before the gap do not. For one warp.
__device__ __forceinline__ int MicrobatchesNeeded(const HeadJob& job, int group,
                                                  int q, int gap) {
  const float unit = job.query_counters[q].unit;
  float mass = job.query_counters[q].open - unit, lightest = kInfinity;
  for (int first = 0; first < gap; first += kLanes) {
    const int n = first + Lane();
    const Softmax part =
        job.partial_softmax[int64_t{min(n + 1, gap)} * group + q];
    mass = LogAdd(mass, ScanLanes(LogMass(part) - unit, [](float a, float b) {
                    return LogAdd(a, b);
                  }));
    lightest = fminf(lightest,
                     ScanLanes(part.lightest - unit,
                               [](float a, float b) { return fminf(a, b); }));
    const uint32_t met =
        LanesWhere(n < gap && UnreadRatio(job, group, q, BlocksIn(job, n + 1),
                                          mass, lightest) <= job.slack);
    if (met != 0) return first + __ffs(met);
    mass = __shfl_sync(kAllLanes, mass, kLanes - 1);
    lightest = __shfl_sync(kAllLanes, lightest, kLanes - 1);
  }
  return gap + 1;
}

// Of the sink, the open block and `count` microbatches. For one warp.
__device__ __forceinline__ Softmax Merged(const HeadJob& job, int group, int q,
                                          int count) {
  const Softmax* const parts = job.partial_softmax + q;
  Softmax all = {SinkOf(job, q), 0, kInfinity};
  for (int64_t n = Lane(); n <= count; n += kLanes) {
    all.best = fmaxf(all.best, parts[n * group].best);
    if (n > 0) all.lightest = fminf(all.lightest, parts[n * group].lightest);
  }
  all.best = MaxOfLanes(all.best);
  all.lightest = MinOfLanes(all.lightest);
  for (int64_t n = Lane(); n <= count; n += kLanes)
    all.mass += parts[n * group].mass *
                __expf(parts[n * group].best - ExpBase(all.best));
  all.mass = SumOfLanes(all.mass) + __expf(SinkOf(job, q) - ExpBase(all.best));
  return all;
}

// Returns this warp's part of the sum of the unread blocks' mean values, each
// times its mass over exp(`best`), for this lane's channel. The loads of a
// block depend on each other, so each quad takes a block, and a lane eight
// channels.
__device__ __forceinline__ float SumUnreadMeans(const DecodeArgs& args,
                                                const HeadJob& job, int q,
                                                int first_channel, int read,
                                                float best) {
  const int offset = SketchLayout{args.shape.head_size}.mean_value() +
                     2 * (first_channel + 8 * InQuad());
  float4 low = {}, high = {};
#pragma unroll 4
  for (int rank = read + Thread() / 4; rank < job.blocks;
       rank += Threads() / 4) {
    const int block = job.order[rank];
    const float mass =
        AtMost(job.scores[int64_t{q} * job.blocks + block] - best);
    const auto mean = Load<uint4>(SummaryOf(args, job, block) + offset);
    low = low + FromHalves({mean.x, mean.y}) * mass;
    high = high + FromHalves({mean.z, mean.w}) * mass;
  }
  float sums[] = {low.x, low.y, low.z, low.w, high.x, high.y, high.z, high.w};
  // Each step adds up pairs of quads, and leaves a lane half as many channels.
#pragma unroll
  for (int count = 4; count > 0; count /= 2) {
    const bool upper = (Quad() & count) != 0;
#pragma unroll
    for (int i = 0; i < count; ++i) {
      const float given = upper ? sums[i] : sums[count + i];
      sums[i] = (upper ? sums[count + i] : sums[i]) +
                __shfl_xor_sync(kAllLanes, given, 4 * count);
    }
  }
  // A lane now has channel 8 * InQuad() + Quad().
  return __shfl_sync(kAllLanes, sums[0], Lane() % 8 * 4 + Lane() / 8);
}

// A lane for each of 32 channels. The warps share out the partial results.
// `unread` is the mass to add back, over the mass read.
__device__ __forceinline__ void WriteOutputs(const DecodeArgs& args,
                                             const HeadJob& job, int q,
                                             int first_channel, int count,
                                             const Softmax& all, float unread,
                                             FinishShared& shared) {
  const Shape& shape = args.shape;
  const int channel = first_channel + Lane();
  float sum = 0;
  if (unread > 0) {
    sum = job.unread_weight * SumUnreadMeans(args, job, q, first_channel,
                                             BlocksIn(job, count),
                                             ExpBase(all.best));
  }
#pragma unroll 4
  for (int64_t n = Warp(); n <= count; n += kFinishWarps) {
    const int64_t at = n * shape.group + q;
    const Softmax& part = job.partial_softmax[at];
    const float factor = __expf(part.best - ExpBase(all.best));
    sum = fmaf(job.partial_sums[at * shape.head_size + channel], factor, sum);
  }
  shared.sums[Warp()][Lane()] = sum;
  __syncthreads();
  if (Warp() != 0) return;
  for (int warp = 1; warp < kFinishWarps; ++warp)
    sum += shared.sums[warp][Lane()];
  job.outputs[q * shape.head_size + channel] =
      all.mass == 0 ? 0 : sum / (all.mass * (1 + unread));
}

// These two are for one warp.
__device__ __forceinline__ void ReportDone(const HeadJob& job, int count) {
  int blocks = 0, tokens = 0;
  for (int n = Lane(); n < job.microbatches(); n += kLanes) {
    if (job.states[n] == MicrobatchState::kRead)
      blocks += BlocksIn(job, n + 1) - BlocksIn(job, n);
  }
  for (int n = Lane(); n <= count; n += kLanes) tokens += job.partial_tokens[n];
  const HeadReport report = {1, 0, SumOfLanes(blocks), SumOfLanes(tokens)};
  if (Lane() == 0) *job.report = report;
}

__device__ __forceinline__ void ReportMissing(const HeadJob& job, int gap) {
  const int end = job.missing_blocks != nullptr
                      ? min(job.microbatches(), job.counters->next)
                      : 0;
  int listed = 0, blocks = 0;
  for (int first = gap; first < end && listed < kMostMissing; first += kLanes) {
    const int n = first + Lane();
    const bool missing = n < end && job.states[n] == MicrobatchState::kMissing;
    const uint32_t lanes = LanesWhere(missing);
    const int place = listed + __popc(lanes & ((1U << Lane()) - 1));
    listed += __popc(lanes);
    if (!missing || place >= kMostMissing) continue;
    for (int rank = BlocksIn(job, n); rank < BlocksIn(job, n + 1);
         ++rank, ++blocks)
      job.missing_blocks[place * kBlocksAtOnce + rank % kBlocksAtOnce] =
          BlockAtRank(job, rank);
  }
  blocks = SumOfLanes(blocks);
  if (Lane() != 0) return;
  *job.report = {.missing = blocks};
  *job.counters = {.next = gap};
}

// A thread block for each 32 channels of each query head. All find the stop
// for themselves, which is quicker than another kernel.
__global__ void __launch_bounds__(kFinishWarps* kLanes, 4)
    FinishKernel(DecodeArgs args) {
  const HeadJob& job = args.jobs[blockIdx.x];
  const int group = args.shape.group, total = job.microbatches();
  FinishShared& shared = SharedMemory<FinishShared>();
  if (Thread() == 0) {
    shared.gap = total;
    shared.needed = job.may_stop ? 0 : total;
  }
  __syncthreads();
  for (int n = Thread(); n < total; n += Threads()) {
    if (job.states[n] == MicrobatchState::kRead) continue;
    atomicMin(&shared.gap, n);
    break;
  }
  __syncthreads();
  const int gap = shared.gap;
  for (int q = Warp(); job.may_stop && q < group; q += kFinishWarps) {
    const int needed = MicrobatchesNeeded(job, group, q, gap);
    if (Lane() == 0) atomicMax(&shared.needed, min(needed, total));
  }
  __syncthreads();
  const bool done = shared.needed <= gap;
  const int count = min(shared.needed, gap);

  const int q = blockIdx.y % group, first_channel = blockIdx.y / group * kLanes;
  const Softmax all = Merged(job, group, q, count);
  const float unit = job.query_counters[q].unit;
  const float ratio = UnreadRatio(job, group, q, BlocksIn(job, count),
                                  LogMass(all) - unit, all.lightest - unit);
  if (done) {
    WriteOutputs(args, job, q, first_channel, count, all,
                 job.unread_weight > 0 ? job.unread_weight * ratio : 0, shared);
  }
  if (first_channel != 0 || Warp() != 0) return;
  if (q == 0) done ? ReportDone(job, count) : ReportMissing(job, gap);
  if (Lane() != 0) return;
  if (done) {
    job.report_floats[q] = LogMass(all);
    job.report_floats[group + q] = 1 / (1 + ratio);
    return;
  }
  // Attend goes on from the gap.
  QueryCounters& counters = job.query_counters[q];
  counters.mass = AtMost(LogMass(all) - counters.unit) -
                  AtMost(counters.open - counters.unit);
  counters.lightest = AtLeast(all.lightest - counters.unit);
}

}  // namespace

cudaError_t Launch(const AttendArgs& args, cudaStream_t stream) {
  return LaunchKernel<DecodeArgs>(
      args.type == KvType::kF16  ? AttendKernel<KvType::kF16>
      : args.type == KvType::kQ8 ? AttendKernel<KvType::kQ8>
                                 : AttendKernel<KvType::kK6V4>,
      dim3(args.heads, args.workers), kAttendThreads, sizeof(AttendShared),
      args, stream);
}

cudaError_t Launch(const FinishArgs& args, cudaStream_t stream) {
  const dim3 grid(args.heads, args.shape.group * args.shape.head_size / kLanes);
  return LaunchKernel<DecodeArgs>(FinishKernel, grid, kFinishWarps * kLanes,
                                  sizeof(FinishShared), args, stream);
}

}  // namespace psa::kernels::cuda
