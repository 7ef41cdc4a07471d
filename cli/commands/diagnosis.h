// What `psa doctor` finds out about a machine.

#ifndef PSA_CLI_COMMANDS_DIAGNOSIS_H_
#define PSA_CLI_COMMANDS_DIAGNOSIS_H_

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "kernels/gpu_driver.h"
#include "worker/engine/self_check.h"

namespace psa::cli {

struct GpuDiagnosis {
  kernels::GpuInfo info;
  // The rest is unset for a GPU that has a `problem`.
  int64_t free_bytes = 0;
  std::vector<worker::Comparison> comparisons;
  absl::Status status;
};

struct Diagnosis {
  std::string processor;
  // Those that matter to the kernels, as Linux names them.
  std::vector<std::string> features;
  // The back end that `--device cpu` gives.
  std::string cpu_backend;

  int64_t available_bytes = 0;
  // Absent if there is no limit.
  std::optional<int64_t> lockable_bytes, open_files;

  std::vector<GpuDiagnosis> gpus;
  std::string why_no_gpu;

  // An error if a GPU that a worker would take failed.
  absl::Status status() const;
};

Diagnosis Diagnose(const absl::StatusOr<kernels::GpuDriver*>& driver);

std::string ToText(const Diagnosis& diagnosis);
std::string ToJson(const Diagnosis& diagnosis);

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_DIAGNOSIS_H_
