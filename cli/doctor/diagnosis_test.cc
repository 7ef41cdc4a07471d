#include "cli/doctor/diagnosis.h"

#include "base/testing.h"
#include "cli/doctor/report.h"
#include "kernels/cuda/loader.h"
#include "kernels/cuda/stand_in/stand_in.h"

namespace psa::cli {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;

TEST(Doctor, ChecksEachGpuAndNamesTheOneThatIsWrong) {
  const Diagnosis diagnosis =
      Diagnose(&kernels::StandInDriver({.idle_kernel = 1}), /*context=*/128);
  EXPECT_THAT(diagnosis.status(),
              FailsWith(absl::StatusCode::kInternal, "GPU 0: its results"));
  EXPECT_THAT(
      ToText(diagnosis),
      ContainsRegex(
          "GPU 0 +stand-in, sm_80.*WRONG +decode products.*"
          "FAILED\nGPU 1.*ok +block moves.*passed\n +attention +128 tokens"));
  EXPECT_THAT(ToJson(diagnosis), AllOf(HasSubstr(R"("passed": false)"),
                                       HasSubstr(R"("problem": null)"),
                                       HasSubstr(R"("auto_device": "cuda")")));
}

TEST(Doctor, AGpuWithoutIpcIsNoFailure) {
  const Diagnosis diagnosis =
      Diagnose(&kernels::StandInDriver({.gpus = 1, .gives_ipc_handles = false}),
               /*context=*/128);
  PSA_ASSERT_OK(diagnosis.status());
  EXPECT_THAT(ToText(diagnosis), ContainsRegex("no IPC +CUDA failed"));
}

TEST(Doctor, ALibraryThatDoesNotLoadIsAFailureAndNoGpuIsNot) {
  const Diagnosis broken =
      Diagnose(kernels::LoadCudaLibrary("/nowhere.so"), /*context=*/128);
  EXPECT_THAT(broken.status(),
              FailsWith(absl::StatusCode::kFailedPrecondition, "/nowhere.so"));
  EXPECT_THAT(ToText(broken), ContainsRegex("GPU +FAILED: cannot load"));
  PSA_ASSERT_OK(
      Diagnose(&kernels::StandInDriver({.gpus = 0}), /*context=*/128).status());
}

TEST(Doctor, AGpuThatIsTooOldIsNoFailure) {
  const Diagnosis diagnosis =
      Diagnose(&kernels::StandInDriver({.architecture = 70}), /*context=*/128);
  PSA_ASSERT_OK(diagnosis.status());
  EXPECT_THAT(ToText(diagnosis),
              ContainsRegex("not used +it is sm_70.*--device auto +cpu"));
}

}  // namespace
}  // namespace psa::cli
