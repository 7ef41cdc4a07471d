// Runs every kind of kernel on a GPU and on the CPU, with small random inputs,
// and compares the results.

#ifndef PSA_WORKER_ENGINE_SELF_CHECK_H_
#define PSA_WORKER_ENGINE_SELF_CHECK_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "kernels/backend.h"

namespace psa::worker {

struct Comparison {
  std::string what;
  // The worst error over all runs of that kind.
  double error = 0;
  // What rounding can explain.
  double tolerance = 0;

  bool passed() const { return error <= tolerance; }
};

// An error if the device reports one; wrong results are not.
absl::StatusOr<std::vector<Comparison>> CompareWithCpu(
    kernels::Backend& backend);

// Names the comparisons that failed.
absl::Status Verdict(const std::vector<Comparison>& comparisons);

}  // namespace psa::worker

#endif  // PSA_WORKER_ENGINE_SELF_CHECK_H_
