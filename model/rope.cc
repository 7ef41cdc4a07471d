#include "model/rope.h"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "absl/strings/str_format.h"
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

double YarnMagnitude(double factor, double mscale) {
  return 1 + 0.1 * mscale * std::log(std::max(factor, 1.0));
}

absl::StatusOr<std::string> Override(const RopeOverrides& overrides,
                                     RopeSettings& settings) {
  const std::string& scaling = overrides.scaling;
  if (!scaling.empty() && scaling != "none" && scaling != "linear" &&
      scaling != "yarn")
    return Malformed("--rope-scaling must be none, linear or yarn, not ",
                     Quoted(scaling));
  if (overrides.scale && overrides.freq_scale)
    return Malformed("give --rope-scale or --rope-freq-scale, not both");
  const bool scales = overrides.scale || overrides.freq_scale;
  if (settings.scaling == "llama3" && (scales || !scaling.empty()))
    return Unsupported(
        "RoPE scaling on top of a folder's \"llama3\"; edit its config.json");
  if (!scaling.empty())
    settings.scaling = scaling == "none" ? "default" : scaling;
  if (scaling.empty() && scales && settings.scaling == "default")
    settings.scaling = "linear";

  const struct {
    absl::string_view flag;
    std::optional<double> value;
    double& setting;
    double least;
    bool needs_yarn;
  } numbers[] = {
      {"rope-scale", overrides.scale, settings.factor, 1e-6, false},
      {"rope-freq-scale", overrides.freq_scale, settings.factor, 1e-6, false},
      {"rope-freq-base", overrides.freq_base, settings.base, 2, false},
      {"yarn-orig-ctx", overrides.yarn_orig_ctx, settings.original_context, 1,
       true},
      {"yarn-ext-factor", overrides.yarn_ext_factor, settings.extrapolation, 0,
       true},
      {"yarn-attn-factor", overrides.yarn_attn_factor,
       settings.magnitude_factor, 1e-6, false},
      {"yarn-beta-fast", overrides.yarn_beta_fast, settings.beta_fast, 1e-6,
       true},
      {"yarn-beta-slow", overrides.yarn_beta_slow, settings.beta_slow, 1e-6,
       true},
  };
  std::string text = scaling;
  for (const auto& [flag, value, setting, least, needs_yarn] : numbers) {
    if (!value) continue;
    if (!(*value >= least && *value <= 1e12))
      return Malformed("--", flag, " must lie between ", least,
                       " and 1e12, but is ", *value);
    if (needs_yarn && settings.scaling != "yarn")
      return Malformed("--", flag, " needs --rope-scaling yarn");
    setting = *value;
    absl::StrAppendFormat(&text, " %s=%a", flag, *value);
  }
  if (overrides.freq_scale) settings.factor = 1 / settings.factor;
  if (scaling == "yarn" && settings.factor == 1)
    return Malformed("--rope-scaling yarn needs a --rope-scale, such as 4");
  return text;
}

absl::StatusOr<RopeConfig> ResolveRope(const RopeSettings& settings,
                                       int head_size) {
  const bool linear = settings.scaling == "linear";
  const bool llama3 = settings.scaling == "llama3";
  const bool yarn = settings.scaling == "yarn";
  if (!linear && !llama3 && !yarn && settings.scaling != "default") {
    return Unsupported("RoPE scaling ", Quoted(settings.scaling));
  }
  const double rotating = settings.channels > 0
                              ? settings.channels
                              : std::floor(settings.share * head_size);
  if (!(rotating >= 2 && rotating <= head_size) || std::fmod(rotating, 2) != 0)
    return Malformed("RoPE cannot rotate ", rotating, " of a head's ",
                     head_size, " channels");
  const int channels = settings.proportional ? head_size : rotating;
  const int pairs = channels / 2;
  if (!settings.divisors.empty() && std::ssize(settings.divisors) != pairs) {
    return Malformed("there are ", settings.divisors.size(),
                     " RoPE factors for ", pairs, " pairs of channels");
  }

  RopeConfig rope;
  if (yarn && settings.extrapolation > 0)
    rope.magnitude = settings.magnitude > 0 ? settings.magnitude
                                            : YarnMagnitude(settings.factor);
  rope.magnitude *= settings.magnitude_factor;
  if (settings.temperature != 0) {
    if (!(std::abs(settings.temperature) < 1e3 &&
          settings.original_context >= 1 && settings.original_context < 1e9))
      return Malformed(
          "the queries' temperature or its length is out of range");
    rope.temperature = settings.temperature;
    rope.temperature_length = settings.original_context;
  }
  for (int pair = 0; pair < pairs; ++pair) {
    double frequency = std::pow(settings.base, -2.0 * pair / channels);
    double stretch = linear ? 1 : 0;
    if (llama3) stretch = Llama3Stretch(settings, frequency);
    if (yarn)
      stretch = std::lerp(1.0, YarnStretch(settings, channels, pair),
                          settings.extrapolation);
    frequency *= 1 - stretch + stretch / settings.factor;
    if (!settings.divisors.empty()) frequency /= settings.divisors[pair];
    rope.frequencies.push_back(frequency);
    if (!std::isfinite(rope.frequencies.back() * rope.magnitude) ||
        frequency <= 0) {
      return Malformed("the RoPE settings are out of range: base ",
                       settings.base, ", factor ", settings.factor);
    }
    // GGUF stops a pair with a huge divisor, which would leave subnormal
    // numbers.
    if (2 * pair >= rotating || frequency < 1e-20) rope.frequencies.back() = 0;
  }
  return rope;
}

}  // namespace psa::model
