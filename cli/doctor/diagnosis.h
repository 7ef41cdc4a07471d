// What `psa doctor` finds out about a machine.

#ifndef PSA_CLI_DOCTOR_DIAGNOSIS_H_
#define PSA_CLI_DOCTOR_DIAGNOSIS_H_

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "kernels/gpu/gpu_driver.h"
#include "worker/engine/self_check.h"

namespace psa::cli {

// One layer of Llama 3.1 8B's decode attention, on made-up keys.
struct AttentionTimes {
  int context = 0;
  double dense_ms = 0;
  double progressive_ms = 0;
  double block_fraction = 0;
};

struct GpuDiagnosis {
  kernels::GpuInfo info;
  // The rest is unset for a GPU that has a `problem`.
  int64_t free_bytes = 0;
  std::vector<worker::Comparison> comparisons;
  // Why a pool cannot be shared, which is no failure.
  std::string ipc_problem;
  AttentionTimes attention;
  absl::Status status;
};

struct Diagnosis {
  std::string processor;
  // Those that matter to the kernels, as Linux names them.
  std::vector<std::string> features;
  // The back end that `--device cpu` gives.
  std::string cpu_backend;
  AttentionTimes cpu_attention;
  // The kernel's release, which also tells of WSL, and NVIDIA's driver.
  std::string system, driver;

  int64_t available_bytes = 0;
  // Absent if there is no limit.
  std::optional<int64_t> lockable_bytes, open_files;

  std::vector<GpuDiagnosis> gpus;
  // NotFound, unless there is a driver and PSA cannot use it.
  absl::Status why_no_gpu;

  // See TryServing.
  absl::StatusOr<std::string> served_on = "";

  // An error if that failed, or the CUDA back end, or a GPU that a worker would
  // take.
  absl::Status status() const;
};

// All but `served_on`. GPUs are timed at `context`, and the CPU at a quarter.
Diagnosis Diagnose(const absl::StatusOr<kernels::GpuDriver*>& driver,
                   int context);

}  // namespace psa::cli

#endif  // PSA_CLI_DOCTOR_DIAGNOSIS_H_
