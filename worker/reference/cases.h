// Compares the engine's logits with those of transformers or llama.cpp. The
// scripts in tools/reference write the cases.

#ifndef PSA_WORKER_REFERENCE_CASES_H_
#define PSA_WORKER_REFERENCE_CASES_H_

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "worker/engine/engine.h"

namespace psa::worker {

struct ReferenceCase {
  struct Logit {
    int32_t token = 0;
    float value = 0;
  };

  std::vector<int32_t> tokens;
  // So many tokens are prefilled, and the rest are decoded one by one.
  int prefill = 0;
  // Whether the logits below are log-probabilities.
  bool normalized = false;
  // A sample of the logits after a number of tokens, the highest first.
  std::map<int, std::vector<Logit>> expected;
};

// Returns the cases by name.
absl::StatusOr<std::map<std::string, ReferenceCase>> ReadReferenceCases(
    const std::string& path);

struct Deviation {
  // The errors over all the sampled logits.
  double largest = 0;
  double root_mean_square = 0;
  double median = 0;
  int steps = 0;
  // The steps at which both have the same likeliest token.
  int same_choices = 0;
};

// Runs the case with dense attention. A logit that is not finite is an error.
absl::StatusOr<Deviation> MeasureDeviation(Engine& engine,
                                           const ReferenceCase& reference);

}  // namespace psa::worker

#endif  // PSA_WORKER_REFERENCE_CASES_H_
