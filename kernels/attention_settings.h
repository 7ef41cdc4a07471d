#ifndef PSA_KERNELS_ATTENTION_SETTINGS_H_
#define PSA_KERNELS_ATTENTION_SETTINGS_H_

#include <string>

#include "absl/status/status.h"
#include "base/attention_mode.h"

namespace psa::kernels {

// Which part of its KV cache a sequence reads.
struct AttentionSettings {
  // Whether decoding scores summaries.
  bool RanksBlocks() const {
    return mode == AttentionMode::kTopK ||
           (mode == AttentionMode::kProgressive && threshold < 1);
  }
  bool PrefillsProgressively() const {
    if (prefill != PrefillMode::kAuto)
      return prefill == PrefillMode::kProgressive;
    return mode == AttentionMode::kProgressive && threshold < 1 &&
           summary == "sketch";
  }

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

  PrefillMode prefill = PrefillMode::kAuto;
  // The share of the attention weight that progressive prefill covers.
  double prefill_threshold = 0.97;
  // It leaves this many of a prompt's first blocks exact. They take little
  // time, and so a short prompt loses nothing.
  int exact_prefill_blocks = 32;
};

// Names the setting that is out of range.
absl::Status Validate(const AttentionSettings& settings);

}  // namespace psa::kernels

#endif  // PSA_KERNELS_ATTENTION_SETTINGS_H_
