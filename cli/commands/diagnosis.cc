#include "cli/commands/diagnosis.h"

#include <sys/resource.h>

#include <algorithm>
#include <fstream>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "base/text/json.h"
#include "kernels/cpu/cpu_backend.h"

namespace psa::cli {
namespace {

// The first processor's, or empty.
std::string CpuInfo(absl::string_view key) {
  std::ifstream file("/proc/cpuinfo");
  for (std::string line; std::getline(file, line);) {
    const std::pair<absl::string_view, absl::string_view> field =
        absl::StrSplit(line, absl::MaxSplits(':', 1));
    if (absl::StripAsciiWhitespace(field.first) == key)
      return std::string(absl::StripAsciiWhitespace(field.second));
  }
  return "";
}

std::vector<std::string> CpuFeatures() {
  std::vector<std::string> features =
      absl::StrSplit(CpuInfo("flags") + " " + CpuInfo("Features"), ' ');
  constexpr absl::string_view kOfInterest[] = {
      "fma",      "f16c",        "avx2",        "avx_vnni", "avx512f",
      "avx512bw", "avx512_vnni", "avx512_bf16", "amx_int8", "amx_bf16",
      "asimd",    "asimddp",     "i8mm",        "sve"};
  std::erase_if(features, [&](const std::string& feature) {
    return std::ranges::count(kOfInterest, absl::string_view(feature)) == 0;
  });
  return features;
}

std::optional<int64_t> Limit(int resource) {
  rlimit limit;
  if (getrlimit(resource, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY)
    return std::nullopt;
  return limit.rlim_cur;
}

absl::Status Examine(kernels::GpuDriver& driver, int gpu, GpuDiagnosis& found) {
  PSA_ASSIGN_OR_RETURN(found.free_bytes, driver.FreeBytes(gpu));
  PSA_ASSIGN_OR_RETURN(const auto backend, driver.NewBackend(gpu));
  PSA_ASSIGN_OR_RETURN(found.comparisons, worker::CompareWithCpu(*backend));
  PSA_RETURN_IF_ERROR(worker::Verdict(found.comparisons));
  // As the kvstore will, which fails where CUDA IPC is not allowed.
  return driver.AllocatePool(gpu, 1 << 20).status();
}

// What the first worker does with `--device auto`.
std::string AutoDevice(const Diagnosis& diagnosis) {
  return !diagnosis.gpus.empty() && diagnosis.gpus[0].info.problem.empty()
             ? "cuda"
             : "cpu";
}

void AddLine(std::string& text, absl::string_view label,
             absl::string_view value) {
  absl::StrAppendFormat(&text, "%-15s%s\n", label, value);
}

void AddGpu(std::string& text, int index, const GpuDiagnosis& gpu) {
  AddLine(text, absl::StrCat("GPU ", index),
          absl::StrCat(gpu.info.name, ", sm_", gpu.info.architecture, ", ",
                       FormatBytes(gpu.info.total_bytes)));
  if (!gpu.info.problem.empty())
    return AddLine(text, "  not used", gpu.info.problem);
  AddLine(text, "  free", FormatBytes(gpu.free_bytes));
  for (const worker::Comparison& comparison : gpu.comparisons) {
    AddLine(text, comparison.passed() ? "  ok" : "  WRONG",
            absl::StrFormat("%-24soff by %.1e of %.1e allowed", comparison.what,
                            comparison.error, comparison.tolerance));
  }
  AddLine(text, "  self check", gpu.status.ok() ? "passed" : "FAILED");
}

Json JsonOf(const GpuDiagnosis& gpu) {
  Json comparisons = Json::array();
  for (const worker::Comparison& comparison : gpu.comparisons) {
    comparisons.push_back({{"name", comparison.what},
                           {"error", comparison.error},
                           {"tolerance", comparison.tolerance},
                           {"passed", comparison.passed()}});
  }
  const std::string problem =
      gpu.status.ok() ? gpu.info.problem : std::string(gpu.status.message());
  return {{"name", gpu.info.name},
          {"architecture", gpu.info.architecture},
          {"total_bytes", gpu.info.total_bytes},
          {"free_bytes", gpu.free_bytes},
          {"comparisons", comparisons},
          {"problem", problem.empty() ? Json() : Json(problem)}};
}

}  // namespace

absl::Status Diagnosis::status() const {
  for (size_t i = 0; i < gpus.size(); ++i) {
    const absl::Status& status = gpus[i].status;
    if (!status.ok())
      return {status.code(), absl::StrCat("GPU ", i, ": ", status.message())};
  }
  return absl::OkStatus();
}

Diagnosis Diagnose(const absl::StatusOr<kernels::GpuDriver*>& driver) {
  Diagnosis diagnosis = {
      .processor = CpuInfo("model name"),
      .features = CpuFeatures(),
      .cpu_backend = kernels::NewCpuBackend(UsableCores())->Describe(),
      .available_bytes = AvailableMemoryBytes(),
      .lockable_bytes = Limit(RLIMIT_MEMLOCK),
      .open_files = Limit(RLIMIT_NOFILE)};
  const absl::StatusOr<std::vector<kernels::GpuInfo>> gpus =
      driver.ok() ? (*driver)->List() : driver.status();
  if (!gpus.ok()) {
    diagnosis.why_no_gpu = std::string(gpus.status().message());
    return diagnosis;
  }
  for (int i = 0; i < std::ssize(*gpus); ++i) {
    GpuDiagnosis gpu = {(*gpus)[i]};
    if (gpu.info.problem.empty()) gpu.status = Examine(**driver, i, gpu);
    diagnosis.gpus.push_back(std::move(gpu));
  }
  return diagnosis;
}

std::string ToText(const Diagnosis& diagnosis) {
  std::string text;
  AddLine(text, "processor", diagnosis.processor);
  AddLine(text, "  features", absl::StrJoin(diagnosis.features, " "));
  AddLine(text, "  back end", diagnosis.cpu_backend);
  AddLine(text, "free memory", FormatBytes(diagnosis.available_bytes));
  AddLine(text, "  lockable",
          diagnosis.lockable_bytes ? FormatBytes(*diagnosis.lockable_bytes)
                                   : "no limit");
  AddLine(text, "open files",
          diagnosis.open_files ? absl::StrCat("at most ", *diagnosis.open_files)
                               : "no limit");
  if (diagnosis.gpus.empty())
    AddLine(text, "GPU", "none: " + diagnosis.why_no_gpu);
  for (int i = 0; i < std::ssize(diagnosis.gpus); ++i)
    AddGpu(text, i, diagnosis.gpus[i]);
  AddLine(text, "--device auto", AutoDevice(diagnosis));
  return text;
}

std::string ToJson(const Diagnosis& diagnosis) {
  const auto limit = [](std::optional<int64_t> value) {
    return value ? Json(*value) : Json();
  };
  Json gpus = Json::array();
  for (const GpuDiagnosis& gpu : diagnosis.gpus) gpus.push_back(JsonOf(gpu));
  return PrettyJson(
      {{"cpu",
        {{"name", diagnosis.processor},
         {"features", diagnosis.features},
         {"backend", diagnosis.cpu_backend}}},
       {"limits",
        {{"available_memory_bytes", diagnosis.available_bytes},
         {"lockable_memory_bytes", limit(diagnosis.lockable_bytes)},
         {"open_files", limit(diagnosis.open_files)}}},
       {"gpus", gpus},
       {"why_no_gpu", gpus.empty() ? Json(diagnosis.why_no_gpu) : Json()},
       {"auto_device", AutoDevice(diagnosis)}});
}

}  // namespace psa::cli
