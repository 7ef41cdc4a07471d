// The kernels of decode attention: ReadPlan's policy, on the device. Their
// grids do not follow the context, and each spreads a head over many thread
// blocks.
//
//   Score    each summary, and the open block
//   Sort     each run of blocks by its scores
//   Rank     each block among all runs, with the mass from it on
//   Attend   microbatches in rank order, each to a partial result, until those
//            that are finished prove that the threshold is met
//   Finish   find the exact stop, and merge the partial results up to it
//
// So timing decides what is read in vain, but no bit of the outputs. If a block
// before the stop is not in the pool, Finish reports that, and the last two run
// again once the host has loaded it.

#ifndef PSA_KERNELS_CUDA_DEVICE_ATTENTION_DECODE_H_
#define PSA_KERNELS_CUDA_DEVICE_ATTENTION_DECODE_H_

#include <cuda_runtime_api.h>

#include <cstddef>
#include <cstdint>

#include "base/divide_up.h"
#include "kernels/cuda/device/attention/shape.h"
#include "kernels/kv/kv_block.h"

namespace psa::kernels::cuda {

// The most query heads for one KV head.
inline constexpr int kMaxGroup = 64;
// This equals kMicrobatchBlocks, which device code cannot include.
inline constexpr int kBlocksAtOnce = 4;
// The blocks that one thread block scores at a time, and that it sorts.
inline constexpr int kScoreRun = 32;
inline constexpr int kSortRun = 256;
// The most microbatches that a head asks for at once.
inline constexpr int kMostMissing = 64;
// See PagedPool.
inline constexpr uint32_t kNoSlot = UINT32_MAX;
inline constexpr int kSummaryUnit = 64;

// A SummaryForm, or none.
enum class Ranking { kNone, kPoint, kBox, kSketch };

enum class MicrobatchState : int32_t { kUntouched, kRead, kMissing };

// What the device tells the host about a head, in pinned memory.
struct HeadReport {
  // The flag. Without it, only `missing` is set.
  int32_t done;
  int32_t missing;
  int32_t blocks_read;
  int32_t tokens_read;
};

// What a head's thread blocks tell each other in Attend.
struct HeadCounters {
  // The next microbatch for one of them to take.
  int next;
  int missing;
};
struct QueryCounters {
  // Logarithms: of the open block's mass with the sink's, and of the mass that
  // the rest is relative to.
  float open;
  float unit;
  // Bounds from the finished microbatches: on their mass from below, and on
  // their lightest block's from above.
  float mass;
  float lightest;
};

// A PagedHead, and the memory that is its own for one layer.
struct HeadJob {
  constexpr int microbatches() const { return DivideUp(limit, kBlocksAtOnce); }
  constexpr int sort_runs() const { return DivideUp(blocks, kSortRun); }

  const float* queries;
  float* outputs;
  // May be null.
  const float* sinks;
  BlockView open;
  const uint32_t* table;
  int table_stride;
  int offset;
  int first_row;
  int blocks;
  // The most blocks to read.
  int limit;
  Ranking ranking;
  bool may_stop;
  // Unread mass over read mass, at the threshold.
  float slack;
  // See ReadRule.
  float unread_weight;
  float sketch_bias;

  // With a ranking: [query head][block], and the log of Σ exp of each run.
  float* scores;
  float* run_scores;
  // [run][kSortRun], and the estimated mass from each on as
  // [run][kSortRun + 1][query head].
  uint64_t* sort_keys;
  float* run_tails;
  int32_t* order;
  // [rank][query head]: the estimated mass of the blocks from that rank on.
  float* unread;

  HeadCounters* counters;
  QueryCounters* query_counters;
  MicrobatchState* states;
  // For the open block and then each microbatch: [query head], with
  // [head_size] for the sums.
  Softmax* partial_softmax;
  float* partial_sums;
  int* partial_tokens;

  // Pinned memory. The floats are [2][query head]: log_mass and the estimated
  // share. The blocks are null if none can be missing.
  HeadReport* report;
  float* report_floats;
  int32_t* missing_blocks;
};

struct DecodeArgs {
  bool operator==(const DecodeArgs&) const = default;

  const HeadJob* jobs;
  int heads;
  // The thread blocks for each head.
  int workers;
  Shape shape;
  KvType type;
  // See PagedPool.
  const std::byte* pool;
  int64_t slot_bytes;
  const uint32_t* slots;
  uint32_t* reads;
};

struct ScoreArgs : DecodeArgs {};
cudaError_t Launch(const ScoreArgs& args, cudaStream_t stream);
struct SortArgs : DecodeArgs {};
cudaError_t Launch(const SortArgs& args, cudaStream_t stream);
struct RankArgs : DecodeArgs {};
cudaError_t Launch(const RankArgs& args, cudaStream_t stream);
struct AttendArgs : DecodeArgs {};
cudaError_t Launch(const AttendArgs& args, cudaStream_t stream);
struct FinishArgs : DecodeArgs {};
cudaError_t Launch(const FinishArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_ATTENTION_DECODE_H_
