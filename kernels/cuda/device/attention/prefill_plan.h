// The kernels that plan a progressive prefill, by PrefillPlanner's rule.
//
//   RoundProbes     the probes' queries, to the form that the tensor cores take
//   ScoreProbes     each sketch of a KV head, unpacked once for all its probes
//   ChooseBlocks    for each row of the mask
//
// A "row" is one query head of one run.

#ifndef PSA_KERNELS_CUDA_DEVICE_ATTENTION_PREFILL_PLAN_H_
#define PSA_KERNELS_CUDA_DEVICE_ATTENTION_PREFILL_PLAN_H_

#include <cuda_runtime_api.h>

#include <cstddef>
#include <cstdint>

#include "base/divide_up.h"
#include "kernels/cuda/device/attention/shape.h"
#include "kernels/kv/kv_block.h"

namespace psa::kernels::cuda {

// This equals kPrefillProbes, which device code cannot include.
inline constexpr int kProbeCount = 8;
// The rows whose probes a warp scores at a time.
inline constexpr int kRowsAtOnce = 4;

// Consecutive PrefillRuns of one KV head, as the device takes them.
struct PlanJob {
  constexpr int rows(int group) const { return runs * group; }
  constexpr int passes(int group) const {
    return DivideUp(rows(group), kRowsAtOnce);
  }
  // How many blocks come before the last run.
  constexpr int blocks() const { return first_block + runs - 1; }

  const float* queries;
  const float* sinks;
  const std::byte* const* sketches;
  // One for each run.
  const BlockView* own_blocks;
  // These are [row][mask_blocks] and [row].
  uint8_t* mask;
  uint32_t* skipped;
  // Scratch memory. The rounded queries are [pass][16 channels][row][lane], and
  // the logarithms of the masses are [row][block][probe].
  uint2* probes;
  float* scores;
  int mask_blocks;
  int stride;
  int runs;
  // The first run's own block.
  int first_block;
  float threshold;
};

struct PlanArgs {
  bool operator==(const PlanArgs&) const = default;
  const PlanJob* jobs;
  int count;
  // The most in any one job.
  int most_runs;
  int most_blocks;
  Shape shape;
  int probe_rows[kProbeCount];
};

struct RoundProbesArgs : PlanArgs {};
cudaError_t Launch(const RoundProbesArgs& args, cudaStream_t stream);
struct ScoreProbesArgs : PlanArgs {};
cudaError_t Launch(const ScoreProbesArgs& args, cudaStream_t stream);
struct ChooseBlocksArgs : PlanArgs {};
cudaError_t Launch(const ChooseBlocksArgs& args, cudaStream_t stream);

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_DEVICE_ATTENTION_PREFILL_PLAN_H_
