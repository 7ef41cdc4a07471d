// ReadPlan's policy, with a thread block for each KV head. Its functions have
// the names that they have in read_plan.cc, and are for the whole block to
// call.

#include "kernels/cuda/device/decode.h"
#include "kernels/cuda/device/kernel_parts.h"

namespace psa::kernels::cuda {
namespace {

constexpr int kPlanThreads = 512;
// The microbatches that are merged side by side.
constexpr int kMergeWidth = 32;

struct ReportShared {
  float shares[kMaxGroup];
  int needed;
};

struct StartShared {
  uint64_t sort_keys[kSharedSortKeys];
  // The logarithm of each query head's estimated mass.
  float totals[kMaxGroup];
  ReportShared report;
};

struct VerifyShared {
  Softmax partials[kMaxGroup][kMergeWidth];
  // Merging microbatch n makes a sum keep[n] * sum + weight[n] * its own.
  float keep[kMaxGroup][kMergeWidth];
  float weight[kMaxGroup][kMergeWidth];
  int tokens[kMergeWidth];
  // Whether some query head falls short of the threshold after microbatch n.
  int unmet[kMergeWidth];
  ReportShared report;
};

// One head's part of the state. `head` is a copy, as of the kernel's start.
struct Plan {
  __device__ __forceinline__ Plan(const DecodeState& state, int index)
      : head(state.heads[index]),
        stored(state.heads[index]),
        queries(state.queries + index * state.group),
        report(state.reports[index]),
        group(state.group),
        head_size(state.head_size) {}

  __device__ __forceinline__ int microbatches() const {
    return DivideUp(head.blocks, kBlocksAtOnce);
  }
  __device__ __forceinline__ const float* scores(int q) const {
    return head.scores + int64_t{q} * head.blocks;
  }
  __device__ __forceinline__ float* unread(int q) const {
    return head.unread + int64_t{q} * (microbatches() + 1);
  }

  const HeadState head;
  HeadState& stored;
  QueryState* const queries;
  HeadReport& report;
  const int group;
  const int head_size;
};

__device__ __forceinline__ float LogMass(const Softmax& softmax) {
  return softmax.best + logf(softmax.mass);
}

// Clamped as QuickExp is, so that no unread block counts for nothing.
__device__ __forceinline__ float Weight(float score, float unit) {
  return __expf(fmaxf(score - unit, -60.0f));
}

// A bitonic sort of a power of two of keys.
__device__ __forceinline__ void Sort(uint64_t* keys, int length) {
  for (int run = 2; run <= length; run *= 2) {
    for (int apart = run / 2; apart > 0; apart /= 2) {
      for (int pair = Thread(); pair < length / 2; pair += kPlanThreads) {
        const int i = 2 * pair - (pair & (apart - 1));
        const uint64_t a = keys[i], b = keys[i + apart];
        if ((a > b) == ((i & run) == 0)) {
          keys[i] = b;
          keys[i + apart] = a;
        }
      }
      __syncthreads();
    }
  }
}

// Finds each query head's unit and total, with a warp for each.
__device__ __forceinline__ void SumScores(const Plan& plan,
                                          StartShared& shared) {
  for (int q = Warp(); q < plan.group; q += Warps()) {
    const float* const scores = plan.scores(q);
    // Only a score that is a mass can be weighed against the open block.
    const float open = plan.head.ranking == Ranking::kSketch
                           ? LogMass(plan.queries[q].softmax)
                           : -kInfinity;
    float unit = open, sum = 0;
#pragma unroll 8
    for (int b = Lane(); b < plan.head.blocks; b += kLanes)
      unit = fmaxf(unit, scores[b]);
    unit = MaxOfLanes(unit);
#pragma unroll 8
    for (int b = Lane(); b < plan.head.blocks; b += kLanes)
      sum += Weight(scores[b], unit);
    sum = SumOfLanes(sum);
    if (Lane() != 0) continue;
    plan.queries[q].unit = unit;
    shared.totals[q] = unit + logf(sum + __expf(open - unit));
  }
  __syncthreads();
}

__device__ __forceinline__ void Rank(const Plan& plan, StartShared& shared) {
  SumScores(plan, shared);
  const int blocks = plan.head.blocks;
  const int length = SortLength(blocks);
  uint64_t* const keys =
      length <= kSharedSortKeys ? shared.sort_keys : plan.head.sort_keys;
  for (int i = Thread(); i < length; i += kPlanThreads) {
    const int block = i + 1;
    uint64_t key = UINT64_MAX;
    if (block < blocks - 1) {
      float best = -kInfinity;
      for (int q = 0; q < plan.group; ++q)
        best = fmaxf(best, plan.scores(q)[block] - shared.totals[q]);
      // The bits of a positive float sort as it does; the index breaks ties.
      key = uint64_t{__float_as_uint(fabsf(best))} << 32 | block;
    }
    keys[i] = key;
  }
  __syncthreads();
  Sort(keys, length);
  for (int rank = Thread(); rank < blocks; rank += kPlanThreads) {
    const int32_t block = rank == 0   ? 0
                          : rank == 1 ? blocks - 1
                                      : static_cast<int32_t>(keys[rank - 2]);
    plan.head.order[rank] = block;
    plan.head.host_order[rank] = block;
  }
  __syncthreads();
}

// The estimated mass of the blocks from `rank` to the end of its microbatch.
__device__ __forceinline__ float RestOfMicrobatch(const Plan& plan, int q,
                                                  int rank) {
  const int end = (rank / kBlocksAtOnce + 1) * kBlocksAtOnce;
  float sum = 0;
  for (; rank < min(end, plan.head.blocks); ++rank)
    sum += Weight(plan.scores(q)[plan.head.order[rank]], plan.queries[q].unit);
  return sum;
}

__device__ __forceinline__ void SumUnread(const Plan& plan) {
  const int entries = plan.microbatches() + 1;
  for (int i = Thread(); i < plan.group * entries; i += kPlanThreads) {
    plan.head.unread[i] =
        RestOfMicrobatch(plan, i / entries, i % entries * kBlocksAtOnce);
  }
  __syncthreads();
  // From the lightest up, so that small tails keep their precision.
  for (int q = Warp(); q < plan.group; q += Warps()) {
    float* const unread = plan.unread(q);
    float tail = 0;
    for (int end = entries; end > 0; end -= kLanes) {
      const int n = end - 1 - Lane();
      float sum = n >= 0 ? unread[n] : 0;
#pragma unroll
      for (int apart = 1; apart < kLanes; apart *= 2) {
        const float later = __shfl_up_sync(kAllLanes, sum, apart);
        if (Lane() >= apart) sum += later;
      }
      if (n >= 0) unread[n] = tail + sum;
      tail += __shfl_sync(kAllLanes, sum, kLanes - 1);
    }
  }
  __syncthreads();
}

// For one thread.
__device__ __forceinline__ float UnreadRatio(const Plan& plan, int q, int read,
                                             const Softmax& softmax) {
  if (read == plan.head.blocks) return 0;
  if (plan.head.ranking != Ranking::kSketch) {
    // The paper's rule: no unread block outweighs the lightest one seen.
    return expf(softmax.lightest - LogMass(softmax)) *
           (plan.head.blocks - read);
  }
  float unread = plan.unread(q)[DivideUp(read, kBlocksAtOnce)];
  // A block limit can end inside a microbatch.
  if (read % kBlocksAtOnce != 0) unread += RestOfMicrobatch(plan, q, read);
  return unread * expf(plan.queries[q].unit - LogMass(softmax));
}

__device__ __forceinline__ void PredictBlocks(const Plan& plan, int read,
                                              ReportShared& shared) {
  const int now = read / kBlocksAtOnce;
  if (Thread() == 0) shared.needed = now;
  __syncthreads();
  const float missed_share = plan.head.slack / (1 + plan.head.slack);
  int needed = now;
  for (int q = 0; q < plan.group; ++q) {
    const float* const unread = plan.unread(q);
    const QueryState& query = plan.queries[q];
    const float total = unread[now] + expf(LogMass(query.softmax) - query.unit);
    for (int n = now + Thread(); n < plan.microbatches(); n += kPlanThreads) {
      if (unread[n] > missed_share * total) needed = max(needed, n + 1);
    }
  }
  if (needed > now) atomicMax(&shared.needed, needed);
  __syncthreads();
  if (Thread() == 0) plan.report.predicted = shared.needed * kBlocksAtOnce;
}

// Finishes the outputs, and fills in all of the report but its counts.
__device__ __forceinline__ void Retire(const Plan& plan, int read,
                                       ReportShared& shared) {
  for (int i = Thread(); i < plan.group * plan.head_size; i += kPlanThreads) {
    const float mass = plan.queries[i / plan.head_size].softmax.mass;
    plan.head.outputs[i] = mass == 0 ? 0 : plan.head.outputs[i] / mass;
  }
  if (const int q = Thread(); q < plan.group) {
    const Softmax softmax = plan.queries[q].softmax;
    plan.report.log_mass[q] = LogMass(softmax);
    plan.report.best_score[q] = softmax.best;
    shared.shares[q] = 1 / (1 + UnreadRatio(plan, q, read, softmax));
  }
  __syncthreads();
  if (Thread() != 0) return;
  float sum = 0;
  for (int q = 0; q < plan.group; ++q) sum += shared.shares[q];
  plan.report.estimated_share = sum / plan.group;
}

// How far a head has come.
struct Tally {
  bool done;
  int merged;
  int blocks_read;
  int tokens_kept;
};

// Stores the tally, and raises the host's flag.
__device__ __forceinline__ void Report(const Plan& plan, const Tally& tally,
                                       ReportShared& shared) {
  if (tally.done) {
    Retire(plan, tally.merged, shared);
  } else if (plan.head.predicts()) {
    PredictBlocks(plan, tally.merged, shared);
  }
  if (tally.done && Thread() == 0) {
    plan.report.blocks_read = tally.blocks_read;
    plan.report.tokens_kept = tally.tokens_kept;
  }
  // Every thread's writes reach the host before the flag does.
  __threadfence_system();
  __syncthreads();
  if (Thread() != 0) return;
  plan.stored.done = tally.done;
  plan.stored.merged = tally.merged;
  plan.stored.blocks_read = tally.blocks_read;
  plan.stored.tokens_kept = tally.tokens_kept;
  ReleaseToHost(tally.done ? HeadReport::kDone : tally.merged,
                &plan.report.flag);
}

__global__ void __launch_bounds__(kPlanThreads, 1) StartKernel(StartArgs args) {
  const DecodeState& state = args.state;
  const Plan plan(state, blockIdx.x);
  StartShared& shared = SharedMemory<StartShared>();
  const int64_t slot = int64_t{blockIdx.x} * plan.group;
  for (int i = Thread(); i < plan.group * plan.head_size; i += kPlanThreads)
    plan.head.outputs[i] = state.partial_sums[slot * plan.head_size + i];
  if (const int q = Thread(); q < plan.group) {
    const Softmax open = state.partial_softmax[slot + q];
    plan.queries[q].softmax = {open.best, open.mass, kInfinity};
  }
  __syncthreads();
  if (plan.head.ranking != Ranking::kNone) Rank(plan, shared);
  if (plan.head.ranking == Ranking::kSketch) SumUnread(plan);
  Report(plan, {plan.head.limit == 0, 0, 0, state.partial_tokens[blockIdx.x]},
         shared.report);
}

// Query head q's softmax once the first `count` of the staged microbatches are
// merged. They go one at a time, with the roundings spelled out, so that it
// cannot matter where a round or a stage began.
__device__ __forceinline__ Softmax Merged(const Plan& plan, int q, int count,
                                          const VerifyShared& shared) {
  Softmax softmax = plan.queries[q].softmax;
  for (int n = 0; n < count; ++n) {
    const Softmax& part = shared.partials[q][n];
    softmax = {fmaxf(softmax.best, part.best),
               fmaf(softmax.mass, shared.keep[q][n],
                    __fmul_rn(part.mass, shared.weight[q][n])),
               fminf(softmax.lightest, part.lightest)};
  }
  return softmax;
}

// Stages `count` partial results, and tests the threshold after each. A thread
// takes one query head and one microbatch.
__device__ __forceinline__ void StageAndTest(const Plan& plan,
                                             const DecodeState& state,
                                             int first, int count, int read,
                                             VerifyShared& shared) {
  const int n = Lane();
  static_assert(kMergeWidth == kLanes);
  if (Warp() == 0 && n < count) {
    shared.tokens[n] = state.partial_tokens[first + n];
    shared.unmet[n] = !plan.head.may_stop;
  }
  for (int q = Warp(); q < plan.group && n < count; q += Warps())
    shared.partials[q][n] = state.partial_softmax[(first + n) * plan.group + q];
  __syncthreads();
  for (int q = Warp(); q < plan.group && n < count; q += Warps()) {
    float before = plan.queries[q].softmax.best;
    for (int i = 0; i < n; ++i)
      before = fmaxf(before, shared.partials[q][i].best);
    const float own = shared.partials[q][n].best;
    const float base = ExpBase(fmaxf(before, own));
    shared.keep[q][n] = __expf(before - base);
    shared.weight[q][n] = __expf(own - base);
  }
  __syncthreads();
  if (!plan.head.may_stop) return;
  for (int q = Warp(); q < plan.group && n < count; q += Warps()) {
    const int after = min(read + (n + 1) * kBlocksAtOnce, plan.head.limit);
    const float ratio =
        UnreadRatio(plan, q, after, Merged(plan, q, n + 1, shared));
    if (!(ratio <= plan.head.slack)) atomicMax(&shared.unmet[n], 1);
  }
  __syncthreads();
}

// Merges the first `count` of the staged microbatches for good.
__device__ __forceinline__ void Record(const Plan& plan,
                                       const DecodeState& state, int first,
                                       int count, const VerifyShared& shared) {
  const int floats = plan.group * plan.head_size;
  for (int i = Thread(); i < floats; i += kPlanThreads) {
    const int q = i / plan.head_size;
    const float* const parts = state.partial_sums + int64_t{first} * floats + i;
    float sum = plan.head.outputs[i];
#pragma unroll 16
    for (int n = 0; n < count; ++n) {
      sum = fmaf(sum, shared.keep[q][n],
                 __fmul_rn(parts[n * floats], shared.weight[q][n]));
    }
    plan.head.outputs[i] = sum;
  }
  if (const int q = Thread(); q < plan.group)
    plan.queries[q].softmax = Merged(plan, q, count, shared);
}

__global__ void __launch_bounds__(kPlanThreads, 1)
    VerifyKernel(VerifyArgs args) {
  const HeadRound round = args.rounds[blockIdx.x];
  const Plan plan(args.state, round.head);
  if (plan.head.done) return;
  VerifyShared& shared = SharedMemory<VerifyShared>();
  Tally tally = {false, plan.head.merged, plan.head.blocks_read + round.blocks,
                 plan.head.tokens_kept};
  const int end =
      round.first_microbatch + DivideUp(round.blocks, kBlocksAtOnce);
  for (int first = round.first_microbatch; first < end && !tally.done;
       first += kMergeWidth) {
    const int count = min(kMergeWidth, end - first);
    StageAndTest(plan, args.state, first, count, tally.merged, shared);
    int taken = 0;
    while (taken < count && !tally.done) {
      tally.tokens_kept += shared.tokens[taken];
      tally.merged = min(tally.merged + kBlocksAtOnce, plan.head.limit);
      tally.done = !shared.unmet[taken] || tally.merged == plan.head.limit;
      ++taken;
    }
    Record(plan, args.state, first, taken, shared);
    __syncthreads();
  }
  Report(plan, tally, shared.report);
}

}  // namespace

cudaError_t Launch(const StartArgs& args, cudaStream_t stream) {
  return LaunchKernel<StartShared>(StartKernel, args.heads, kPlanThreads, args,
                                   stream);
}

cudaError_t Launch(const VerifyArgs& args, cudaStream_t stream) {
  return LaunchKernel<VerifyShared>(VerifyKernel, args.count, kPlanThreads,
                                    args, stream);
}

}  // namespace psa::kernels::cuda
