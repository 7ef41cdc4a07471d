#ifndef PSA_MODEL_QUANTIZE_QUANTIZATION_H_
#define PSA_MODEL_QUANTIZE_QUANTIZATION_H_

#include <optional>

#include "absl/strings/match.h"
#include "absl/strings/string_view.h"

namespace psa::model {

// The mixes of tensor types that we can make, under llama.cpp's names.
enum class Quantization { kNone, kQ8, kQ4KM };

constexpr absl::string_view QuantizationName(Quantization quantization) {
  constexpr absl::string_view kNames[] = {"none", "Q8_0", "Q4_K_M"};
  return kNames[static_cast<int>(quantization)];
}

// Takes a name in any case.
inline std::optional<Quantization> ParseQuantization(absl::string_view name) {
  using enum Quantization;
  for (const Quantization known : {kNone, kQ8, kQ4KM}) {
    if (absl::EqualsIgnoreCase(name, QuantizationName(known))) return known;
  }
  return std::nullopt;
}

}  // namespace psa::model

#endif  // PSA_MODEL_QUANTIZE_QUANTIZATION_H_
