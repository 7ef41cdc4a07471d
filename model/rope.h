#ifndef PSA_MODEL_ROPE_H_
#define PSA_MODEL_ROPE_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/config.h"
#include "model/rope_overrides.h"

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
  // Multiplies the magnitude, with any scaling.
  double magnitude_factor = 1;
  // How much of their own frequency YaRN leaves to the fast pairs.
  double extrapolation = 1;
  // The channels that rotate: so many, or else this share of a head.
  int channels = 0;
  double share = 1;
  // If so, the pairs and their frequencies are those of a whole head, and those
  // past the share stand still.
  bool proportional = false;
  // See RopeConfig. Its length is `original_context`.
  double temperature = 0;
  // If not empty, one divisor for each frequency: GGUF's form of "llama3".
  std::vector<float> divisors;
};

// YaRN's magnitude for a context that is stretched by `factor`.
double YarnMagnitude(double factor, double mscale = 1);

// Returns a text that tells these overrides from any others; it is empty if
// there are none. An error names the flag.
absl::StatusOr<std::string> Override(const RopeOverrides& overrides,
                                     RopeSettings& settings);

absl::StatusOr<RopeConfig> ResolveRope(const RopeSettings& settings,
                                       int head_size);

}  // namespace psa::model

#endif  // PSA_MODEL_ROPE_H_
