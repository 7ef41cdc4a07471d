// Attends to one microbatch, in the manner of score_parts.h.

#ifndef PSA_KERNELS_CUDA_DEVICE_ATTENTION_MICROBATCH_PARTS_H_
#define PSA_KERNELS_CUDA_DEVICE_ATTENTION_MICROBATCH_PARTS_H_

#include "kernels/cuda/device/attention/decode.h"
#include "kernels/cuda/device/attention/score_parts.h"
#include "kernels/cuda/device/k6v4_parts.h"

namespace psa::kernels::cuda {

// Rows g + 8 of a product are spare, so they take what rounding to halves lost,
// times this. Together the two rows keep 22 bits.
inline constexpr float kLowFactor = 2048;

__device__ __forceinline__ uint4 SplitRows(float4 x) {
  const uint2 high = ToHalves(x);
  const uint2 low = ToHalves((x + FromHalves(high) * -1.0f) * kLowFactor);
  return {high.x, low.x, high.y, low.y};
}

__device__ __forceinline__ float JoinRows(const float (&c)[4], int column) {
  return fmaf(c[2 + column], 1 / kLowFactor, c[column]);
}

// Sealed blocks of one head, or its open block.
struct Microbatch {
  const std::byte* keys[kBlocksAtOnce];
  // Only for a type that stores them.
  const std::byte* sketches[kBlocksAtOnce];
  // The bytes from a block's keys to its values.
  int64_t values_offset;
  int first_row[kBlocksAtOnce];
  int end_row[kBlocksAtOnce];
  int count;
  // The index of the microbatch's partial result.
  int index;
};

struct alignas(16) AttendShared {
  // exp(score - the block's best). The padding spreads a load over the banks.
  float weights[kQueriesAtOnce][kBlocksAtOnce * kBlockTokens + 16];
  Softmax of_block[kQueriesAtOnce][kBlocksAtOnce];
  Microbatch batch;
};

// The token that a lane's score `i` is for.
__device__ __forceinline__ int TokenOfScore(int i) {
  return i / 2 * 8 + 2 * InQuad() + i % 2;
}

// A key's scales go into the query, so that its codes stay exact.
template <KvType kType>
__device__ __forceinline__ void ScoreKeys(const std::byte* keys,
                                          const std::byte* sketch,
                                          const float* query,
                                          const Shape& shape,
                                          float (&scores)[kLaneTokens]) {
  const int size = shape.head_size;
  float base = 0;
  float dots[4][4] = {};
#pragma unroll 2
  for (int first = 0; first < size; first += 32) {
    const int c = first + 8 * InQuad();
    uint2 halves[4][2];
#pragma unroll
    for (int n = 0; n < 4; ++n) {
      const int at = (8 * n + Quad()) * size + c;
      if constexpr (kType == KvType::kK6V4) {
        halves[n][0] = KeyLevels(keys, sketch, size, 8 * n + Quad(), c);
        halves[n][1] = KeyLevels(keys, sketch, size, 8 * n + Quad(), c + 4);
      } else if constexpr (kType == KvType::kQ8) {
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
      if constexpr (kType != KvType::kF16) {
        const std::byte* const centres =
            (kType == KvType::kQ8 ? keys + kBlockTokens * size : sketch) +
            2 * (c + 4 * part);
        base += Dot(q, FromHalves(Load<uint2>(centres)));
        q = q * FromHalves(Load<uint2>(centres + 2 * size));
      }
      const uint4 rows = SplitRows(q);
#pragma unroll
      for (int n = 0; n < 4; ++n) MmaHalves(rows, halves[n][part], dots[n]);
    }
  }
  if constexpr (kType != KvType::kF16) base = SumOfLanes<4>(base);
  constexpr float kLevel = kType == KvType::kK6V4 ? 1.0f / 16 : 1;
#pragma unroll
  for (int i = 0; i < kLaneTokens; ++i)
    scores[i] = (JoinRows(dots[i / 2], i % 2) * kLevel + base) * shape.scale;
}

// Weighs the tokens of this warp's block for this quad's query head.
template <KvType kType>
__device__ __forceinline__ void WeighBlock(const HeadJob& job, int q,
                                           const Shape& shape,
                                           AttendShared& shared) {
  const Microbatch& batch = shared.batch;
  const int first_row = batch.first_row[Warp()],
            end_row = batch.end_row[Warp()];
  float scores[kLaneTokens];
  ScoreKeys<kType>(batch.keys[Warp()], batch.sketches[Warp()],
                   job.queries + q * shape.head_size, shape, scores);
#pragma unroll
  for (int i = 0; i < kLaneTokens; ++i) {
    const int token = TokenOfScore(i);
    if (token < first_row || token >= end_row) scores[i] = -kInfinity;
  }
  const Softmax softmax = WeighScores(scores);
  if (InQuad() == 0) shared.of_block[Quad()][Warp()] = softmax;
#pragma unroll
  for (int i = 0; i < kLaneTokens; i += 2) {
    Store(float2{scores[i], scores[i + 1]},
          &shared.weights[Quad()][Warp() * kBlockTokens + TokenOfScore(i)]);
  }
}

// Adds 16 tokens of a block, from `first_token`, to 32 channels' sums. Column g
// of sums[n] is channel 4g + n.
template <KvType kType>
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
    const int channel = first_channel + 4 * Quad();
    const int at = (token + i) * size + channel;
    if constexpr (kType == KvType::kK6V4) {
      rows[i] = CentredHalves(NibblesOf(values, size, token + i, channel));
    } else if constexpr (kType == KvType::kQ8) {
      rows[i] = BytesToHalves(Load<uint32_t>(values + at));
    } else {
      rows[i] = Load<uint2>(values + 2 * at);
    }
    // Other rows may hold NaN, which would survive a weight of 0.
    in_view[i] =
        token + i >= batch.first_row[block] && token + i < batch.end_row[block];
    if (!in_view[i]) rows[i] = {};
  }
  if constexpr (kType != KvType::kF16) {
    const std::byte* const all_steps =
        kType == KvType::kQ8
            ? values + kBlockTokens * size
            : batch.sketches[block] + SketchLayout{size}.bytes();
    const float4 steps = FromHalves(Load<uint2>(all_steps + 2 * token));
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
template <KvType kType>
__device__ __forceinline__ void MixBlocks(const HeadJob& job, int64_t slot,
                                          const Shape& shape,
                                          const AttendShared& shared) {
  const Microbatch& batch = shared.batch;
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
    job.partial_softmax[slot] = all;

  for (int first = 32 * Warp(); first < shape.head_size;
       first += 32 * kBlocksAtOnce) {
    float sums[4][4] = {};
#pragma unroll 2
    for (int b = 0; b < batch.count; ++b) {
#pragma unroll
      for (int token = 0; token < kBlockTokens; token += 16) {
        const auto weights = Load<float4>(
            &shared.weights[Quad()][b * kBlockTokens + token + 4 * InQuad()]);
        MixValues<kType>(batch, b, token, first, weights * factor(b),
                         shape.head_size, sums);
      }
    }
    if (slot < 0) continue;
#pragma unroll
    for (int i = 0; i < 2; ++i) {
      Store(float4{JoinRows(sums[0], i), JoinRows(sums[1], i),
                   JoinRows(sums[2], i), JoinRows(sums[3], i)},
            job.partial_sums + slot * shape.head_size + first + 8 * InQuad() +
                4 * i);
    }
  }
}

// For a thread block of a warp for each block. First each warp scores the keys
// of one, and then each mixes some channels of the values of all. It ends with
// a barrier.
template <KvType kType>
__device__ __forceinline__ void AttendToMicrobatch(const HeadJob& job,
                                                   const Shape& shape,
                                                   AttendShared& shared) {
  const int index = shared.batch.index;
  for (int first = 0; first < shape.group; first += kQueriesAtOnce) {
    const int q = QueryOfLane(first, shape.group);
    if (Warp() < shared.batch.count) WeighBlock<kType>(job, q, shape, shared);
    __syncthreads();
    const int64_t slot = int64_t{index} * shape.group + q;
    MixBlocks<kType>(job, q == first + Quad() ? slot : -1, shape, shared);
    if (Thread() == 0) {
      int tokens = 0;
      for (int b = 0; b < shared.batch.count; ++b)
        tokens += shared.batch.end_row[b] - shared.batch.first_row[b];
      job.partial_tokens[index] = tokens;
    }
    __syncthreads();
  }
}

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_ATTENTION_MICROBATCH_PARTS_H_
