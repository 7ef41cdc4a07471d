#include "cli/commands/diagnosis.h"

#include "base/testing.h"
#include "kernels/cuda/stand_in/stand_in.h"

namespace psa::cli {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;

TEST(Doctor, ChecksEachGpuAndNamesTheOneThatIsWrong) {
  const Diagnosis diagnosis =
      Diagnose(&kernels::StandInDriver({.idle_kernel = 1}));
  EXPECT_THAT(diagnosis.status(),
              FailsWith(absl::StatusCode::kInternal, "GPU 0: its results"));
  EXPECT_THAT(ToText(diagnosis),
              ContainsRegex("GPU 0 +stand-in, sm_80.*WRONG +decode products.*"
                            "FAILED\nGPU 1.*ok +block moves.*passed\n"));
  EXPECT_THAT(ToJson(diagnosis), AllOf(HasSubstr(R"("passed": false)"),
                                       HasSubstr(R"("problem": null)"),
                                       HasSubstr(R"("auto_device": "cuda")")));
}

TEST(Doctor, AGpuThatIsTooOldIsNoFailure) {
  const Diagnosis diagnosis =
      Diagnose(&kernels::StandInDriver({.architecture = 70}));
  PSA_ASSERT_OK(diagnosis.status());
  EXPECT_THAT(ToText(diagnosis),
              ContainsRegex("not used +it is sm_70.*--device auto +cpu"));
}

}  // namespace
}  // namespace psa::cli
