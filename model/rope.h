#ifndef PSA_MODEL_ROPE_H_
#define PSA_MODEL_ROPE_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/config.h"

namespace psa::model {

// A rotary embedding as model files describe it.
struct RopeSettings {
  double base = 10000;
  // "default", "linear", "llama3" or "yarn".
  std::string scaling = "default";
  double factor = 1;
  // The context that the model had before it was stretched by `factor`.
  double original_context = 0;
  // Pairs that rotate more often than `beta_fast` in the original context keep
  // their frequency, those slower than `beta_slow` are stretched in full, and
  // those between are blended. For "llama3" and "yarn".
  double beta_fast = 32;
  double beta_slow = 1;
  // Whether YaRN's blend begins and ends at whole pairs.
  bool truncate = true;
  // YaRN's RopeConfig::magnitude; 0 for the usual one, which `factor` gives.
  double magnitude = 0;
  // If not empty, one divisor for each frequency: GGUF's form of "llama3".
  std::vector<float> divisors;
};

absl::StatusOr<RopeConfig> ResolveRope(const RopeSettings& settings,
                                       int head_size);

}  // namespace psa::model

#endif  // PSA_MODEL_ROPE_H_
