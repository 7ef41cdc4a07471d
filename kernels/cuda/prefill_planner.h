#ifndef PSA_KERNELS_CUDA_PREFILL_PLANNER_H_
#define PSA_KERNELS_CUDA_PREFILL_PLANNER_H_

#include <span>

#include "kernels/cuda/stream.h"
#include "kernels/prefill_plan.h"

namespace psa::kernels::cuda {

// Backend's PlanPrefill. It never waits for the device.
class DevicePrefillPlanner {
 public:
  explicit DevicePrefillPlanner(Stream& stream) : stream_(stream) {}

  void Plan(const AttentionShape& shape, std::span<const PrefillRun> runs);

 private:
  void PlanSome(const AttentionShape& shape, std::span<const PrefillRun> runs);

  Stream& stream_;
  Scratch<const std::byte*> sketches_{stream_};
  Scratch<BlockView> own_blocks_{stream_};
  Scratch<uint2> probes_{stream_};
  Scratch<float> scores_{stream_};
};

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_PREFILL_PLANNER_H_
