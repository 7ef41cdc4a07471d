// The decode kernels that read the cache. Both feed the tensor cores straight
// from global memory, with query head g in row g of the product. A sum does not
// care about the order of its terms, so a lane takes whichever neighbouring
// channels or tokens make one wide load, in both operands alike.

#include "kernels/cuda/device/decode.h"
#include "kernels/cuda/device/kernel_parts.h"

namespace psa::kernels::cuda {
namespace {

constexpr int kQueriesAtOnce = 8;
// A lane has this many of a block's scores, for one query head.
constexpr int kLaneTokens = kBlockTokens / 4;

// Rows g + 8 of a product are spare, so they take what rounding to halves lost,
// times this. Together the two rows keep 22 bits.
constexpr float kLowFactor = 2048;

__device__ __forceinline__ uint4 SplitRows(float4 x) {
  const uint2 high = ToHalves(x);
  const uint2 low = ToHalves((x + FromHalves(high) * -1.0f) * kLowFactor);
  return {high.x, low.x, high.y, low.y};
}

__device__ __forceinline__ float JoinRows(const float (&c)[4], int column) {
  return fmaf(c[2 + column], 1 / kLowFactor, c[column]);
}

// Lanes past the last query head repeat it, and write nothing.
__device__ __forceinline__ int QueryOfLane(int first_query, int group) {
  return min(first_query + Quad(), group - 1);
}

// Returns the best of a block's scores, and turns them into exp(score - best).
__device__ __forceinline__ Softmax WeighScores(float (&scores)[kLaneTokens]) {
  float best = -kInfinity, mass = 0;
#pragma unroll
  for (const float score : scores) best = fmaxf(best, score);
  best = MaxOfLanes<4>(best);
#pragma unroll
  for (float& score : scores) {
    score = __expf(score - ExpBase(best));
    mass += score;
  }
  mass = SumOfLanes<4>(mass);
  return {best, mass, best + __logf(mass)};
}

// For the point and box forms.
__device__ __forceinline__ float ScoreBox(const Half* summary, bool has_radius,
                                          const float* query,
                                          const DecodeState& state) {
  float score = 0;
#pragma unroll 2
  for (int c = 4 * InQuad(); c < state.head_size; c += 16) {
    const auto q = Load<float4>(query + c);
    score += Dot(q, FromHalves(Load<uint2>(summary + c)));
    if (has_radius) {
      score += Dot(Magnitudes(q),
                   FromHalves(Load<uint2>(summary + state.head_size + c)));
    }
  }
  return SumOfLanes<4>(score) * state.scale;
}

// Two 2-bit codes, from bits 0 and 16, as halves; see BytesToHalves.
__device__ __forceinline__ uint32_t CodesToPair(uint32_t word) {
  return SubtractPairs((word & 0x00030003) | 0x64006400, 0x64006400);
}

// The sketch is far coarser than a half, so the spare rows stay empty.
__device__ __forceinline__ float ScoreSketch(const Half* summary,
                                             const float* query,
                                             const DecodeState& state) {
  const auto* const codes =
      reinterpret_cast<const uint4*>(summary + 2 * state.head_size);
  float base = 0;
  float dots[4][4] = {};
#pragma unroll 4
  for (int first = 0; first < state.head_size; first += 16) {
    const int c = first + 4 * InQuad();
    const auto q = Load<float4>(query + c);
    base += Dot(q, FromHalves(Load<uint2>(summary + c)));
    const float4 f = q * FromHalves(Load<uint2>(summary + state.head_size + c));
    const uint2 factors = ToHalves({f.x, f.z, f.y, f.w});
    const uint4 four = codes[first / 16 * (kBlockTokens / 4) + Quad()];
    const uint32_t tokens[] = {four.x, four.y, four.z, four.w};
#pragma unroll
    for (int n = 0; n < 4; ++n) {
      const uint32_t word = tokens[n] >> 2 * InQuad();
      MmaHalves({factors.x, 0, factors.y, 0},
                {CodesToPair(word), CodesToPair(word >> 8)}, dots[n]);
    }
  }
  float scores[kLaneTokens];
#pragma unroll
  for (int i = 0; i < kLaneTokens; ++i)
    scores[i] = dots[i / 2][i % 2] * state.scale;
  const float log_mass = WeighScores(scores).lightest;
  return SumOfLanes<4>(base) * state.scale + log_mass;
}

constexpr int kScoreWarps = 4;

// A warp for each summary.
__global__ void __launch_bounds__(kScoreWarps* kLanes)
    ScoreKernel(ScoreArgs args) {
  const DecodeState& state = args.state;
  const int per_head = DivideUp(args.most_blocks, kScoreWarps);
  const HeadState& head = state.heads[blockIdx.x / per_head];
  const int block = blockIdx.x % per_head * kScoreWarps + Warp();
  if (head.ranking == Ranking::kNone || block >= head.blocks) return;
  const auto* const summary =
      reinterpret_cast<const Half*>(head.summaries[block]);
  for (int first = 0; first < state.group; first += kQueriesAtOnce) {
    const int q = QueryOfLane(first, state.group);
    const float* const query = head.queries + q * state.head_size;
    const float score =
        head.ranking == Ranking::kSketch
            ? ScoreSketch(summary, query, state)
            : ScoreBox(summary, head.ranking == Ranking::kBox, query, state);
    if (InQuad() == 0 && q == first + Quad())
      head.scores[int64_t{q} * head.blocks + block] = score;
  }
}

struct AttendShared {
  // exp(score - the block's best). The padding spreads a load over the banks.
  float weights[kQueriesAtOnce][kBlocksAtOnce * kBlockTokens + 16];
  Softmax of_block[kQueriesAtOnce][kBlocksAtOnce];
  int tokens_kept[kBlocksAtOnce];
};

// The token that a lane's score `i` is for.
__device__ __forceinline__ int TokenOfScore(int i) {
  return i / 2 * 8 + 2 * InQuad() + i % 2;
}

// A q8 key's steps and centres go into the query, so that its codes stay exact.
template <bool kQ8>
__device__ __forceinline__ void ScoreKeys(const std::byte* keys,
                                          const float* query,
                                          const DecodeState& state,
                                          float (&scores)[kLaneTokens]) {
  const int size = state.head_size;
  float base = 0;
  float dots[4][4] = {};
#pragma unroll 2
  for (int first = 0; first < size; first += 32) {
    const int c = first + 8 * InQuad();
    uint2 halves[4][2];
#pragma unroll
    for (int n = 0; n < 4; ++n) {
      const int at = (8 * n + Quad()) * size + c;
      if constexpr (kQ8) {
        const auto codes = Load<uint2>(keys + at);
        halves[n][0] = BytesToHalves(codes.x);
        halves[n][1] = BytesToHalves(codes.y);
      } else {
        const auto eight = Load<uint4>(keys + 2 * at);
        halves[n][0] = {eight.x, eight.y};
        halves[n][1] = {eight.z, eight.w};
      }
    }
#pragma unroll
    for (int part = 0; part < 2; ++part) {
      auto q = Load<float4>(query + c + 4 * part);
      if constexpr (kQ8) {
        const std::byte* const centres =
            keys + kBlockTokens * size + 2 * (c + 4 * part);
        base += Dot(q, FromHalves(Load<uint2>(centres)));
        q = q * FromHalves(Load<uint2>(centres + 2 * size));
      }
      const uint4 rows = SplitRows(q);
#pragma unroll
      for (int n = 0; n < 4; ++n) MmaHalves(rows, halves[n][part], dots[n]);
    }
  }
  if constexpr (kQ8) base = SumOfLanes<4>(base);
#pragma unroll
  for (int i = 0; i < kLaneTokens; ++i)
    scores[i] = (JoinRows(dots[i / 2], i % 2) + base) * state.scale;
}

// This warp's block, for this quad's query head. Returns a bit for each of the
// lane's tokens that counts.
template <bool kQ8>
__device__ __forceinline__ uint32_t WeighBlock(const Microbatch& batch, int q,
                                               const DecodeState& state,
                                               AttendShared& shared) {
  const float floor = state.queries[batch.head * state.group + q].score_floor;
  const int first_row = batch.first_row[Warp()],
            end_row = batch.end_row[Warp()];
  float scores[kLaneTokens];
  ScoreKeys<kQ8>(batch.keys[Warp()],
                 state.heads[batch.head].queries + q * state.head_size, state,
                 scores);
  uint32_t kept = 0;
#pragma unroll
  for (int i = 0; i < kLaneTokens; ++i) {
    const int token = TokenOfScore(i);
    if (token < first_row || token >= end_row || scores[i] < floor) {
      scores[i] = -kInfinity;
    } else {
      kept |= 1u << token;
    }
  }
  const Softmax softmax = WeighScores(scores);
  if (InQuad() == 0) shared.of_block[Quad()][Warp()] = softmax;
#pragma unroll
  for (int i = 0; i < kLaneTokens; i += 2) {
    Store(float2{scores[i], scores[i + 1]},
          &shared.weights[Quad()][Warp() * kBlockTokens + TokenOfScore(i)]);
  }
  return kept;
}

// Adds 16 tokens of a block, from `first_token`, to 32 channels' sums. Column g
// of sums[n] is channel 4g + n.
template <bool kQ8>
__device__ __forceinline__ void MixValues(const Microbatch& batch, int block,
                                          int first_token, int first_channel,
                                          float4 weights, int size,
                                          float (&sums)[4][4]) {
  const std::byte* const values = batch.keys[block] + batch.values_offset;
  const int token = first_token + 4 * InQuad();
  uint2 rows[4];
  bool in_view[4];
#pragma unroll
  for (int i = 0; i < 4; ++i) {
    const int at = (token + i) * size + first_channel + 4 * Quad();
    rows[i] = kQ8 ? BytesToHalves(Load<uint32_t>(values + at))
                  : Load<uint2>(values + 2 * at);
    // Other rows may hold NaN, which would survive a weight of 0.
    in_view[i] =
        token + i >= batch.first_row[block] && token + i < batch.end_row[block];
    if (!in_view[i]) rows[i] = {};
  }
  if constexpr (kQ8) {
    const float4 steps =
        FromHalves(Load<uint2>(values + kBlockTokens * size + 2 * token));
    weights =
        weights * float4{in_view[0] ? steps.x : 0, in_view[1] ? steps.y : 0,
                         in_view[2] ? steps.z : 0, in_view[3] ? steps.w : 0};
  }
  const uint4 split = SplitRows(weights);
#pragma unroll
  for (int n = 0; n < 4; ++n) {
    const auto pair = [n](uint2 a, uint2 b) {
      return __byte_perm(n < 2 ? a.x : a.y, n < 2 ? b.x : b.y,
                         n % 2 == 0 ? 0x5410 : 0x7632);
    };
    MmaHalves(split, {pair(rows[0], rows[1]), pair(rows[2], rows[3])}, sums[n]);
  }
}

// Writes this quad's partial result, unless `slot` is negative. The warps share
// out the channels.
template <bool kQ8>
__device__ __forceinline__ void MixBlocks(const Microbatch& batch, int64_t slot,
                                          const DecodeState& state,
                                          const AttendShared& shared) {
  const Softmax* const of_block = shared.of_block[Quad()];
  Softmax all = {-kInfinity, 0, kInfinity};
  for (int b = 0; b < batch.count; ++b) {
    all.best = fmaxf(all.best, of_block[b].best);
    all.lightest = fminf(all.lightest, of_block[b].lightest);
  }
  const auto factor = [&](int b) {
    return __expf(of_block[b].best - ExpBase(all.best));
  };
  for (int b = 0; b < batch.count; ++b)
    all.mass += of_block[b].mass * factor(b);
  if (slot >= 0 && Warp() == 0 && InQuad() == 0)
    state.partial_softmax[slot] = all;

  for (int first = 32 * Warp(); first < state.head_size;
       first += 32 * kBlocksAtOnce) {
    float sums[4][4] = {};
#pragma unroll 2
    for (int b = 0; b < batch.count; ++b) {
#pragma unroll
      for (int token = 0; token < kBlockTokens; token += 16) {
        const auto weights = Load<float4>(
            &shared.weights[Quad()][b * kBlockTokens + token + 4 * InQuad()]);
        MixValues<kQ8>(batch, b, token, first, weights * factor(b),
                       state.head_size, sums);
      }
    }
    if (slot < 0) continue;
#pragma unroll
    for (int i = 0; i < 2; ++i) {
      Store(float4{JoinRows(sums[0], i), JoinRows(sums[1], i),
                   JoinRows(sums[2], i), JoinRows(sums[3], i)},
            state.partial_sums + slot * state.head_size + first + 8 * InQuad() +
                4 * i);
    }
  }
}

template <bool kQ8>
__device__ __forceinline__ void AttendTo(const Microbatch& batch,
                                         const DecodeState& state) {
  AttendShared& shared = SharedMemory<AttendShared>();
  uint32_t kept = 0;
  for (int first = 0; first < state.group; first += kQueriesAtOnce) {
    const int q = QueryOfLane(first, state.group);
    if (first > 0) __syncthreads();
    if (Warp() < batch.count) {
      kept |=
          __reduce_or_sync(kAllLanes, WeighBlock<kQ8>(batch, q, state, shared));
    }
    if (Lane() == 0) shared.tokens_kept[Warp()] = __popc(kept);
    __syncthreads();
    const int64_t slot = int64_t{blockIdx.x} * state.group + q;
    MixBlocks<kQ8>(batch, q == first + Quad() ? slot : -1, state, shared);
  }
  if (Thread() != 0) return;
  int tokens = 0;
  for (const int of_block : shared.tokens_kept) tokens += of_block;
  state.partial_tokens[blockIdx.x] = tokens;
}

// A thread block for each microbatch. First each warp scores the keys of one
// block, and then each mixes some channels of the values of all.
__global__ void __launch_bounds__(kBlocksAtOnce* kLanes, 4)
    AttendKernel(AttendArgs args) {
  const Microbatch& batch = args.microbatches[blockIdx.x];
  if (args.state.heads[batch.head].done) return;
  if (batch.q8) {
    AttendTo<true>(batch, args.state);
  } else {
    AttendTo<false>(batch, args.state);
  }
}

}  // namespace

cudaError_t Launch(const ScoreArgs& args, cudaStream_t stream) {
  return LaunchKernel(ScoreKernel,
                      args.heads * DivideUp(args.most_blocks, kScoreWarps),
                      kScoreWarps * kLanes, args, stream);
}

cudaError_t Launch(const AttendArgs& args, cudaStream_t stream) {
  return LaunchKernel<AttendShared>(AttendKernel, args.count,
                                    kBlocksAtOnce * kLanes, args, stream);
}

}  // namespace psa::kernels::cuda
