#ifndef PSA_KERNELS_ATTENTION_SETTINGS_H_
#define PSA_KERNELS_ATTENTION_SETTINGS_H_

#include <string>

#include "absl/status/status.h"
#include "base/attention_mode.h"

namespace psa::kernels {

// Which part of its KV cache a sequence reads in a decode step.
struct AttentionSettings {
  AttentionMode mode = AttentionMode::kProgressive;
  // What ranks the blocks: a name from kernels/summary.h.
  std::string summary = "sketch";
  // The share of the attention weight to cover, in (0, 1].
  double threshold = 0.95;
  // Keeps progressive attention from skipping the light rows of a block.
  bool whole_blocks = false;
  // Progressive attention reads this many sealed blocks or fewer densely, for
  // ranking so few costs more than it saves.
  int always_dense_blocks = 48;
  // Sealed blocks to read; at least 2, for the first and the newest.
  int top_k_blocks = 64;
  float score_gap = 5;
};

// Names the setting that is out of range.
absl::Status Validate(const AttentionSettings& settings);

}  // namespace psa::kernels

#endif  // PSA_KERNELS_ATTENTION_SETTINGS_H_
