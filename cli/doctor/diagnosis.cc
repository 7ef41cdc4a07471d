#include "cli/doctor/diagnosis.h"

#include <sys/resource.h>

#include <algorithm>
#include <chrono>
#include <deque>
#include <fstream>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "kernels/cpu/cpu_backend.h"
#include "kernels/read_rule.h"
#include "kernels/trial.h"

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

std::string FirstLine(const char* path) {
  std::string line;
  std::getline(std::ifstream(path), line);
  return line;
}

// The median. The first rounds also load kernels and touch memory.
double Milliseconds(kernels::TrialDecode& decode) {
  std::vector<double> rounds(5);
  for (double& time : rounds) {
    const auto start = std::chrono::steady_clock::now();
    decode.Run();
    time = std::chrono::duration<double, std::milli>(
               std::chrono::steady_clock::now() - start)
               .count();
  }
  std::ranges::sort(rounds);
  return rounds[rounds.size() / 2];
}

absl::StatusOr<AttentionTimes> TimeAttention(kernels::Backend& backend,
                                             int context) {
  constexpr int kKvHeads = 8;
  const kernels::AttentionShape shape = {
      {kernels::KvType::kQ8, 128}, 4, 0.0884f};
  const kernels::Summary* const sketch = kernels::FindSummary("sketch");
  kernels::Trial trial(backend);
  kernels::TrialInputs inputs;
  const kernels::TrialTokens tokens =
      inputs.Tokens(shape.layout.head_size, context);
  // Alike, as a group's are, and about as selective as a real model's.
  std::vector<float> queries = inputs.Queries(shape);
  for (size_t i = queries.size(); i-- > 0;)
    queries[i] = 0.3f * queries[i] + 1.4f * queries[i % shape.layout.head_size];
  std::deque<kernels::TrialHead> heads;
  std::vector<kernels::TrialHead::Question> dense, progressive;
  for (int i = 0; i < kKvHeads; ++i) {
    dense.push_back(
        {&heads.emplace_back(trial, shape, tokens, *sketch), queries});
    progressive.push_back(
        {&heads.back(), queries,
         kernels::ReadRuleFor({.always_dense_blocks = 0},
                              context / kernels::kBlockTokens, shape.layout)});
  }
  kernels::TrialDecode all(dense), some(progressive);
  AttentionTimes times = {context, Milliseconds(all), Milliseconds(some)};
  times.block_fraction =
      1.0 * some.Run()[0].blocks_read * kernels::kBlockTokens / context;
  // A failure shows here.
  some.Outputs(0);
  PSA_RETURN_IF_ERROR(trial.status());
  return times;
}

absl::Status Examine(kernels::GpuDriver& driver, int gpu, int context,
                     GpuDiagnosis& found) {
  PSA_ASSIGN_OR_RETURN(found.free_bytes, driver.FreeBytes(gpu));
  PSA_ASSIGN_OR_RETURN(const auto backend, driver.NewBackend(gpu));
  PSA_ASSIGN_OR_RETURN(found.comparisons, worker::CompareWithCpu(*backend));
  PSA_RETURN_IF_ERROR(worker::Verdict(found.comparisons));
  PSA_ASSIGN_OR_RETURN(const auto pool, driver.AllocatePool(gpu, 1 << 20));
  found.ipc_problem = std::string(pool->Share().status().message());
  PSA_ASSIGN_OR_RETURN(found.attention, TimeAttention(*backend, context));
  return absl::OkStatus();
}

}  // namespace

absl::Status Diagnosis::status() const {
  if (!why_no_gpu.ok() && !absl::IsNotFound(why_no_gpu)) return why_no_gpu;
  for (size_t i = 0; i < gpus.size(); ++i) {
    const absl::Status& status = gpus[i].status;
    if (!status.ok())
      return {status.code(), absl::StrCat("GPU ", i, ": ", status.message())};
  }
  return served_on.status();
}

Diagnosis Diagnose(const absl::StatusOr<kernels::GpuDriver*>& driver,
                   int context) {
  const auto cpu = kernels::NewCpuBackend(UsableCores());
  Diagnosis diagnosis = {
      .processor = CpuInfo("model name"),
      .features = CpuFeatures(),
      .cpu_backend = cpu->Describe(),
      .cpu_attention =
          TimeAttention(*cpu, context / 4).value_or(AttentionTimes()),
      .system = "Linux " + FirstLine("/proc/sys/kernel/osrelease"),
      .driver = FirstLine("/proc/driver/nvidia/version"),
      .available_bytes = AvailableMemoryBytes(),
      .lockable_bytes = Limit(RLIMIT_MEMLOCK),
      .open_files = Limit(RLIMIT_NOFILE)};
  const absl::StatusOr<std::vector<kernels::GpuInfo>> gpus =
      driver.ok() ? (*driver)->List() : driver.status();
  if (!gpus.ok()) {
    diagnosis.why_no_gpu = gpus.status();
    return diagnosis;
  }
  for (int i = 0; i < std::ssize(*gpus); ++i) {
    GpuDiagnosis gpu = {(*gpus)[i]};
    if (gpu.info.problem.empty())
      gpu.status = Examine(**driver, i, context, gpu);
    diagnosis.gpus.push_back(std::move(gpu));
  }
  return diagnosis;
}

}  // namespace psa::cli
