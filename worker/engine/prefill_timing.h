#ifndef PSA_WORKER_ENGINE_PREFILL_TIMING_H_
#define PSA_WORKER_ENGINE_PREFILL_TIMING_H_

#include "absl/status/statusor.h"
#include "kernels/backend.h"

namespace psa::worker {

struct PrefillTimes {
  double exact_ms = 0;
  // With its planning.
  double progressive_ms = 0;
};

// Times one layer's attention for the last `tokens` of `context`, which are
// both whole blocks. The keys are made up, so progressive prefill is given a
// mask that reads as much as a real model's does.
absl::StatusOr<PrefillTimes> TimePrefill(kernels::Backend& backend,
                                         const kernels::AttentionShape& shape,
                                         int kv_heads, int tokens, int context);

}  // namespace psa::worker

#endif  // PSA_WORKER_ENGINE_PREFILL_TIMING_H_
