#include "worker/engine/device.h"

#include "base/testing.h"
#include "kernels/cuda/stand_in/stand_in.h"
#include "model/testing/recorded_model.h"
#include "model/testing/tiny_model.h"
#include "worker/engine/gpu_budget.h"

namespace psa::worker {
namespace {

using absl::StatusCode;
using testing::HasSubstr;

struct Opened {
  absl::StatusOr<Device> device;
  std::string log;
};

Opened Open(const std::string& name,
            const kernels::StandInOptions& machine = {}, int worker_index = 0) {
  const auto model =
      model::Model::Open(model::WriteGguf(model::TinyLlama3())).value();
  testing::internal::CaptureStderr();
  absl::StatusOr<Device> device =
      OpenDevice(*model, {.device = name,
                          .worker_index = worker_index,
                          .gpu_driver = &kernels::StandInDriver(machine),
                          .threads = 1});
  return {std::move(device), testing::internal::GetCapturedStderr()};
}

TEST(Device, AutoTakesTheWorkersOwnGpuAndSaysSo) {
  const auto [device, log] = Open("auto", {}, /*worker_index=*/1);
  PSA_ASSERT_OK(device);
  EXPECT_EQ(device->gpu, 1);
  EXPECT_NE(device->driver, nullptr);
  EXPECT_THAT(log, HasSubstr("took cuda (GPU 1, stand-in, sm_80): "));
}

TEST(Device, WithoutAUsableGpuAutoSaysWhyAndCudaRefuses) {
  const std::pair<kernels::StandInOptions, const char*> cases[] = {
      {{.gpus = 0}, "finds no GPU"},
      {{.gpus = 1}, "worker 1 needs a GPU of its own"},
      {{.architecture = 75}, "need sm_80 or later"}};
  for (const auto& [machine, why] : cases) {
    const auto [device, log] = Open("auto", machine, /*worker_index=*/1);
    PSA_ASSERT_OK(device);
    EXPECT_EQ(device->driver, nullptr);
    EXPECT_THAT(log,
                testing::AllOf(HasSubstr("warning: --device auto took the CPU"),
                               HasSubstr(why)));
    EXPECT_THAT(Open("cuda", machine, /*worker_index=*/1).device,
                FailsWith(StatusCode::kFailedPrecondition, why));
  }
}

TEST(Device, AGpuRefusesInklingByName) {
  const auto model =
      model::Model::Open(model::WriteRecordedModel("inkling2_loop.gguf"))
          .value();
  EngineOptions options = {
      .device = "cuda", .gpu_driver = &kernels::StandInDriver(), .threads = 1};
  EXPECT_THAT(OpenDevice(*model, options),
              FailsWith(StatusCode::kFailedPrecondition,
                        "\"inkling2_loop\" runs only on the CPU"));
  options.device = "auto";
  PSA_ASSERT_OK_AND_ASSIGN(const Device device, OpenDevice(*model, options));
  EXPECT_EQ(device.driver, nullptr);
}

TEST(Device, TheCpuNeverTouchesCuda) {
  PSA_ASSERT_OK(Open("cpu").device);
  EXPECT_EQ(kernels::CountStandInCalls().calls, 0);
}

TEST(Device, AGpuThatGivesWrongResultsIsRefused) {
  PSA_ASSERT_OK(Open("cuda").device);
  const int64_t last = kernels::CountStandInCalls().kernels;
  EXPECT_THAT(Open("cuda", {.idle_kernel = 1}).device,
              FailsWith(StatusCode::kInternal, "the CPU's in decode products"));
  EXPECT_THAT(Open("auto", {.idle_kernel = last}).device,
              FailsWith(StatusCode::kInternal, "the CPU's in block moves"));
}

TEST(Device, TheSelfCheckRunsEveryKernel) {
  kernels::StandInDriver();
  EXPECT_GT(kernels::CountStandInCalls().unused_kernels, 40);
  PSA_ASSERT_OK(Open("cuda").device);
  EXPECT_EQ(kernels::CountStandInCalls().unused_kernels, 0);
}

TEST(Device, AModelThatIsTooLargeGoesToTheCpuOrIsRefusedBeforeItLoads) {
  const kernels::StandInOptions small = {.memory_bytes = 256 << 20};
  const auto [device, log] = Open("auto", small);
  PSA_ASSERT_OK(device);
  EXPECT_EQ(device->driver, nullptr);
  EXPECT_THAT(log, testing::ContainsRegex(
                       "warning: --device auto took the CPU: the model needs "
                       "5[0-9.]* MiB on the GPU, where 2.* MiB are free"));
  EXPECT_THAT(Open("cuda", small).device,
              FailsWith(StatusCode::kResourceExhausted,
                        "--device cuda: the model needs"));
}

TEST(GpuBudget, TheCpuTakesTheFewestExpertsThatLeaveRoom) {
  const GpuBudget budget = {.weights = {100, 100, 70, 40},
                            .working = 10,
                            .least_kv = 5,
                            .wanted_kv = 20};
  for (const auto& [free, layers] :
       {std::pair(130, 0), {129, 2}, {100, 2}, {99, 3}, {55, 3}})
    EXPECT_EQ(budget.CpuMoeLayers(free, std::nullopt).value(), layers) << free;
  EXPECT_THAT(
      budget.CpuMoeLayers(54, std::nullopt),
      FailsWith(StatusCode::kResourceExhausted, "even with all experts"));
  EXPECT_EQ(budget.CpuMoeLayers(115, 0).value(), 0);
  EXPECT_EQ(budget.CpuMoeLayers(1000, 99).value(), 3);
  EXPECT_THAT(budget.CpuMoeLayers(114, 1),
              FailsWith(StatusCode::kResourceExhausted, "with --n-cpu-moe 2"));
}

TEST(Device, AGpuWithoutMemoryIsRefused) {
  EXPECT_THAT(Open("cuda", {.memory_bytes = 10 << 10}).device,
              FailsWith(StatusCode::kResourceExhausted, "GPU 0 has no memory"));
}

}  // namespace
}  // namespace psa::worker
