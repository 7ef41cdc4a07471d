#include "cli/doctor/report.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/system.h"
#include "base/text/json.h"
#include "base/version.h"

namespace psa::cli {
namespace {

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

void AddTimes(std::string& text, const AttentionTimes& times) {
  if (times.context == 0) return;
  AddLine(text, "  attention",
          absl::StrFormat("%d tokens: dense %.3f ms, progressive %.3f ms for "
                          "%.0f%% of the blocks",
                          times.context, times.dense_ms, times.progressive_ms,
                          100 * times.block_fraction));
}

Json OrNull(absl::string_view text) {
  return text.empty() ? Json() : Json(std::string(text));
}

Json JsonOf(const AttentionTimes& times) {
  if (times.context == 0) return nullptr;
  return {{"context", times.context},
          {"dense_ms", times.dense_ms},
          {"progressive_ms", times.progressive_ms},
          {"block_fraction", times.block_fraction}};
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
  if (!gpu.ipc_problem.empty()) AddLine(text, "  no IPC", gpu.ipc_problem);
  AddTimes(text, gpu.attention);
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
          {"ipc_problem", OrNull(gpu.ipc_problem)},
          {"attention", JsonOf(gpu.attention)},
          {"problem", OrNull(problem)}};
}

}  // namespace

std::string ToText(const Diagnosis& diagnosis) {
  std::string text;
  AddLine(text, "system", diagnosis.system);
  AddLine(text, "processor", diagnosis.processor);
  AddLine(text, "  features", absl::StrJoin(diagnosis.features, " "));
  AddLine(text, "  back end", diagnosis.cpu_backend);
  AddTimes(text, diagnosis.cpu_attention);
  AddLine(text, "free memory", FormatBytes(diagnosis.available_bytes));
  AddLine(text, "  lockable",
          diagnosis.lockable_bytes ? FormatBytes(*diagnosis.lockable_bytes)
                                   : "no limit");
  AddLine(text, "open files",
          diagnosis.open_files ? absl::StrCat("at most ", *diagnosis.open_files)
                               : "no limit");
  if (diagnosis.gpus.empty())
    AddLine(text, "GPU",
            absl::StrCat(
                absl::IsNotFound(diagnosis.why_no_gpu) ? "none: " : "FAILED: ",
                diagnosis.why_no_gpu.message()));
  for (int i = 0; i < std::ssize(diagnosis.gpus); ++i)
    AddGpu(text, i, diagnosis.gpus[i]);
  AddLine(text, "--device auto", AutoDevice(diagnosis));
  AddLine(
      text, "serving",
      diagnosis.served_on.ok()
          ? "passed on " + *diagnosis.served_on
          : absl::StrCat("FAILED: ", diagnosis.served_on.status().message()));
  return text;
}

std::string ToJson(const Diagnosis& diagnosis) {
  const auto limit = [](std::optional<int64_t> value) {
    return value ? Json(*value) : Json();
  };
  Json gpus = Json::array();
  for (const GpuDiagnosis& gpu : diagnosis.gpus) gpus.push_back(JsonOf(gpu));
  return PrettyJson(
      {{"version", std::string(kVersion)},
       {"system", diagnosis.system},
       {"driver", OrNull(diagnosis.driver)},
       {"serving",
        {{"device", OrNull(diagnosis.served_on.value_or(""))},
         {"problem", OrNull(diagnosis.served_on.status().message())}}},
       {"cpu",
        {{"name", diagnosis.processor},
         {"features", diagnosis.features},
         {"backend", diagnosis.cpu_backend},
         {"attention", JsonOf(diagnosis.cpu_attention)}}},
       {"limits",
        {{"available_memory_bytes", diagnosis.available_bytes},
         {"lockable_memory_bytes", limit(diagnosis.lockable_bytes)},
         {"open_files", limit(diagnosis.open_files)}}},
       {"gpus", gpus},
       {"why_no_gpu", OrNull(diagnosis.why_no_gpu.message())},
       {"auto_device", AutoDevice(diagnosis)}});
}

}  // namespace psa::cli
