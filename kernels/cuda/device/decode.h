// The kernels of decode attention, and what they share with the host.
//
//   Score    each summary, for each query head          decode_read.cu
//   Attend   each microbatch, to a partial result       decode_read.cu
//   Start    a head: take its open block, and rank      decode_plan.cu
//   Verify   a head: merge, test, and perhaps retire    decode_plan.cu
//
// The last two are ReadPlan's policy, on the device.

#ifndef PSA_KERNELS_CUDA_DEVICE_DECODE_H_
#define PSA_KERNELS_CUDA_DEVICE_DECODE_H_

#include <cuda_runtime_api.h>

#include <cstddef>
#include <cstdint>

#include "kernels/kv_block.h"

namespace psa::kernels::cuda {

// Query heads for one KV head.
inline constexpr int kMaxGroup = 64;
// kMicrobatchBlocks.
inline constexpr int kBlocksAtOnce = 4;
// Up to this many blocks are sorted in shared memory.
inline constexpr int kSharedSortKeys = 4096;

// A SummaryForm, or none.
enum class Ranking { kNone, kPoint, kBox, kSketch };

// What the device tells the host about a head, in pinned memory.
struct HeadReport {
  static constexpr int32_t kNotStarted = -1;
  static constexpr int32_t kDone = INT32_MAX;

  // One of those, or the blocks merged so far. It is written last.
  int32_t flag;
  // The blocks that would meet the threshold, if the head `predicts`.
  int32_t predicted;
  // Once done; see HeadProgress.
  int32_t blocks_read;
  int32_t tokens_kept;
  float estimated_share;
  float log_mass[kMaxGroup];
  float best_score[kMaxGroup];
};

// A DecodeHead, and how far it has come.
struct HeadState {
  const float* queries;
  // Until the head is done, sums of exp(score - best) * value.
  float* outputs;
  int blocks;
  // The most blocks to read.
  int limit;
  Ranking ranking;
  bool may_stop;
  // Unread mass over read mass, at the threshold.
  float slack;

  // With a ranking.
  const std::byte* const* summaries;
  // [query head][block].
  float* scores;
  // [query head][n]: the estimated mass that is left after n microbatches.
  float* unread;
  // SortLength(blocks), if that is more than kSharedSortKeys.
  uint64_t* sort_keys;
  int32_t* order;
  // The host's copy, in pinned memory.
  int32_t* host_order;

  // These start at 0.
  bool done;
  int merged;
  int blocks_read;
  int tokens_kept;

  constexpr bool predicts() const {
    return may_stop && ranking == Ranking::kSketch;
  }
};

// The sort takes a power of two of keys, and leaves out the two leading blocks.
constexpr int SortLength(int blocks) {
  int length = 1;
  while (length < blocks - 2) length *= 2;
  return length;
}

// The softmax of one query head over some tokens.
struct Softmax {
  float best;
  // Σ exp(score - best).
  float mass;
  // The logarithm of the mass of the lightest block.
  float lightest;
};

struct QueryState {
  Softmax softmax;
  float score_floor;
  // The logarithm that the head's `unread` is relative to.
  float unit;
};

// Sealed blocks of one head, or its open block.
struct Microbatch {
  const std::byte* keys[kBlocksAtOnce];
  // From a block's keys to its values.
  int64_t values_offset;
  int32_t head;
  uint8_t count;
  bool q8;
  uint8_t first_row[kBlocksAtOnce];
  uint8_t end_row[kBlocksAtOnce];
};

// A head's consecutive microbatches in one launch.
struct HeadRound {
  int head;
  int first_microbatch;
  int blocks;
};

struct DecodeState {
  HeadState* heads;
  // [head][query head].
  QueryState* queries;
  HeadReport* reports;
  int head_size;
  int group;
  float scale;

  // What Attend writes: [microbatch][query head], then [head_size] for sums.
  Softmax* partial_softmax;
  float* partial_sums;
  // [microbatch].
  int* partial_tokens;
};

struct ScoreArgs {
  DecodeState state;
  int heads;
  // In any one head that has a ranking.
  int most_blocks;
};
cudaError_t Launch(const ScoreArgs& args, cudaStream_t stream);

// Does nothing for a head that is done.
struct AttendArgs {
  DecodeState state;
  const Microbatch* microbatches;
  int count;
};
cudaError_t Launch(const AttendArgs& args, cudaStream_t stream);

// Partial result i must be that of head i's open block.
struct StartArgs {
  DecodeState state;
  int heads;
};
cudaError_t Launch(const StartArgs& args, cudaStream_t stream);

// Does nothing for a head that is done. A head has at most one round.
struct VerifyArgs {
  DecodeState state;
  const HeadRound* rounds;
  int count;
};
cudaError_t Launch(const VerifyArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_DECODE_H_
