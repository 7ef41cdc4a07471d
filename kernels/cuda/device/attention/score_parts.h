// Scores a summary, with a warp. The tensor cores are fed straight from global
// memory, with a query for each quad. A sum does not care about the order of
// its terms, so a lane takes whichever neighbouring channels or tokens make one
// wide load, in both operands alike.

#ifndef PSA_KERNELS_CUDA_DEVICE_ATTENTION_SCORE_PARTS_H_
#define PSA_KERNELS_CUDA_DEVICE_ATTENTION_SCORE_PARTS_H_

#include "kernels/cuda/device/attention/shape.h"
#include "kernels/cuda/device/kernel_parts.h"
#include "kernels/kv/kv_block.h"

namespace psa::kernels::cuda {

inline constexpr int kQueriesAtOnce = 8;
// A lane has this many of a block's scores, for one query head.
inline constexpr int kLaneTokens = kBlockTokens / 4;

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

// Scores a summary that is a point or a box.
__device__ __forceinline__ float ScoreBox(const Half* summary, bool has_radius,
                                          const float* query,
                                          const Shape& shape) {
  float score = 0;
#pragma unroll 2
  for (int c = 4 * InQuad(); c < shape.head_size; c += 16) {
    const auto q = Load<float4>(query + c);
    score += Dot(q, FromHalves(Load<uint2>(summary + c)));
    if (has_radius) {
      score += Dot(Magnitudes(q),
                   FromHalves(Load<uint2>(summary + shape.head_size + c)));
    }
  }
  return SumOfLanes<4>(score) * shape.scale;
}

// Two 2-bit codes, from bits 0 and 16, as halves; see BytesToHalves.
__device__ __forceinline__ uint32_t CodesToPair(uint32_t word) {
  return SubtractPairs((word & 0x00030003) | 0x64006400, 0x64006400);
}

// The sketch is far coarser than a half, so the spare rows stay empty.
__device__ __forceinline__ float ScoreSketch(const Half* summary,
                                             const float* query,
                                             const Shape& shape) {
  const auto* const codes =
      reinterpret_cast<const uint4*>(summary + 2 * shape.head_size);
  float base = 0;
  float dots[4][4] = {};
#pragma unroll 4
  for (int first = 0; first < shape.head_size; first += 16) {
    const int c = first + 4 * InQuad();
    const auto q = Load<float4>(query + c);
    base += Dot(q, FromHalves(Load<uint2>(summary + c)));
    const float4 f = q * FromHalves(Load<uint2>(summary + shape.head_size + c));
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
    scores[i] = dots[i / 2][i % 2] * shape.scale;
  const float log_mass = WeighScores(scores).lightest;
  return SumOfLanes<4>(base) * shape.scale + log_mass;
}

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_ATTENTION_SCORE_PARTS_H_
