#include "model/rope.h"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "model/errors.h"

namespace psa::model {
namespace {

constexpr double kTwoPi = 2 * std::numbers::pi;

// The two functions below say how far a pair is stretched, from 0 to 1.

// Llama 3 blends by the number of rotations.
double Llama3Stretch(const RopeSettings& settings, double frequency) {
  const double rotations = settings.original_context * frequency / kTwoPi;
  return std::clamp((settings.beta_fast - rotations) /
                        (settings.beta_fast - settings.beta_slow),
                    0.0, 1.0);
}

// YaRN blends by the pair's index.
double YarnStretch(const RopeSettings& settings, int head_size, int pair) {
  const auto pair_that_makes = [&](double rotations) {
    return head_size *
           std::log(settings.original_context / (rotations * kTwoPi)) /
           (2 * std::log(settings.base));
  };
  double first = pair_that_makes(settings.beta_fast);
  double last = pair_that_makes(settings.beta_slow);
  if (settings.truncate) {
    first = std::floor(first);
    last = std::ceil(last);
  }
  first = std::max(first, 0.0);
  last = std::min(last, head_size - 1.0);
  return std::clamp((pair - first) / std::max(last - first, 0.001), 0.0, 1.0);
}

}  // namespace

absl::StatusOr<RopeConfig> ResolveRope(const RopeSettings& settings,
                                       int head_size) {
  const bool linear = settings.scaling == "linear";
  const bool llama3 = settings.scaling == "llama3";
  const bool yarn = settings.scaling == "yarn";
  if (!linear && !llama3 && !yarn && settings.scaling != "default") {
    return Unsupported("RoPE scaling ", Quoted(settings.scaling));
  }
  const int pairs = head_size / 2;
  if (!settings.divisors.empty() && std::ssize(settings.divisors) != pairs) {
    return Malformed("there are ", settings.divisors.size(),
                     " RoPE factors for ", pairs, " pairs of channels");
  }

  RopeConfig rope;
  if (yarn) {
    rope.magnitude = settings.magnitude > 0
                         ? settings.magnitude
                         : 1 + 0.1 * std::log(std::max(settings.factor, 1.0));
  }
  for (int pair = 0; pair < pairs; ++pair) {
    double frequency = std::pow(settings.base, -2.0 * pair / head_size);
    double stretch = linear ? 1 : 0;
    if (llama3) stretch = Llama3Stretch(settings, frequency);
    if (yarn) stretch = YarnStretch(settings, head_size, pair);
    frequency *= 1 - stretch + stretch / settings.factor;
    if (!settings.divisors.empty()) frequency /= settings.divisors[pair];
    rope.frequencies.push_back(frequency);
    if (!std::isfinite(rope.frequencies.back() * rope.magnitude) ||
        frequency <= 0) {
      return Malformed("the RoPE settings are out of range: base ",
                       settings.base, ", factor ", settings.factor);
    }
  }
  return rope;
}

}  // namespace psa::model
