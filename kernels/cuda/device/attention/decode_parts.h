// What the decode kernels know of a head's plan.

#ifndef PSA_KERNELS_CUDA_DEVICE_ATTENTION_DECODE_PARTS_H_
#define PSA_KERNELS_CUDA_DEVICE_ATTENTION_DECODE_PARTS_H_

#include "kernels/cuda/device/attention/decode.h"
#include "kernels/cuda/device/kernel_parts.h"

namespace psa::kernels::cuda {

inline constexpr int kAttendThreads = kBlocksAtOnce * kLanes;

__device__ __forceinline__ float LogMass(const Softmax& softmax) {
  return softmax.best + logf(softmax.mass);
}

__device__ __forceinline__ float SinkOf(const HeadJob& job, int q) {
  return job.sinks != nullptr ? job.sinks[q] : -kInfinity;
}

// exp(x), raised so that no block counts for nothing, as by QuickExp; or capped
// so that a sum stays finite.
__device__ __forceinline__ float AtLeast(float x) {
  return __expf(fmaxf(x, -60.0f));
}
__device__ __forceinline__ float AtMost(float x) {
  // Unlike fminf, this keeps a NaN, which must never seem to meet a threshold.
  return __expf(x > 60 ? 60 : x);
}

// Lane i gets the values of lanes 0 to i, joined.
template <typename Join>
__device__ __forceinline__ float ScanLanes(float value, const Join& join) {
#pragma unroll
  for (int apart = 1; apart < kLanes; apart *= 2) {
    const float before = __shfl_up_sync(kAllLanes, value, apart);
    if (Lane() >= apart) value = join(before, value);
  }
  return value;
}

__device__ __forceinline__ int BlockAtRank(const HeadJob& job, int rank) {
  if (job.ranking != Ranking::kNone) return job.order[rank];
  return rank == 0 ? 0 : job.blocks - rank;
}

// These two follow the words of the block's entry; see PagedHead.
__device__ __forceinline__ const std::byte* SummaryOf(const DecodeArgs& args,
                                                      const HeadJob& job,
                                                      int64_t block) {
  return args.pool +
         int64_t{job.table[block * job.table_stride + 1]} * kSummaryUnit;
}
__device__ __forceinline__ const std::byte* SketchOf(const DecodeArgs& args,
                                                     const HeadJob& job,
                                                     int64_t block) {
  return args.pool +
         int64_t{job.table[block * job.table_stride + 2]} * kSummaryUnit;
}

// The blocks in the first `microbatches`.
__device__ __forceinline__ int BlocksIn(const HeadJob& job, int microbatches) {
  return min(microbatches * kBlocksAtOnce, job.limit);
}

// The sketch's estimate, over the query head's unit.
__device__ __forceinline__ float UnreadFrom(const HeadJob& job, int group,
                                            int q, int rank) {
  return rank < job.blocks ? job.unread[int64_t{rank} * group + q] : 0;
}

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_ATTENTION_DECODE_PARTS_H_
