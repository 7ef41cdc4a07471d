// What can be told of the real library without a GPU.

#include <dlfcn.h>

#include <filesystem>
#include <fstream>
#include <set>

#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "base/testing.h"
#include "kernels/cuda/loader.h"

namespace psa::kernels {
namespace {

using absl::StatusCode;

constexpr char kLibrary[] = "kernels/cuda/libpsa_cuda.so";

class CudaLibrary : public testing::Test {
 protected:
  void SetUp() override {
    if (!std::filesystem::exists(kLibrary))
      GTEST_SKIP() << "the CUDA toolkit is not installed";
  }
};

TEST_F(CudaLibrary, NoKernelSpillsRegistersOnAnyArchitecture) {
  std::ifstream log("kernels/cuda/ptxas.log");
  std::set<std::string> architectures;
  std::string kernel;
  int kernels = 0, reports = 0;
  for (std::string line; std::getline(log, line);) {
    if (absl::StrContains(line, "Compiling entry function")) {
      kernel = line;
      const size_t name = line.rfind("sm_");
      architectures.insert(line.substr(name, line.rfind('\'') - name));
      ++kernels;
    } else if (absl::StrContains(line, "spill")) {
      // An array on the stack is as slow as a spill.
      EXPECT_THAT(line,
                  testing::HasSubstr(" 0 bytes stack frame, 0 bytes spill "
                                     "stores, 0 bytes spill loads"))
          << kernel;
      ++reports;
    }
  }
  EXPECT_GE(reports, kernels);
  EXPECT_THAT(architectures,
              testing::IsSupersetOf({"sm_80", "sm_89", "sm_90"}));
  const std::set<std::string> wanted =
      absl::StrSplit(std::getenv("PSA_ARCHITECTURES"), ' ');
  EXPECT_EQ(architectures, wanted);
}

TEST_F(CudaLibrary, LoadsAndSaysThatThereIsNoDriver) {
  PSA_ASSERT_OK_AND_ASSIGN(GpuDriver* const driver, LoadCudaLibrary(kLibrary));
  if (dlopen("libcuda.so.1", RTLD_LAZY) != nullptr)
    GTEST_SKIP() << "there is a driver";
  EXPECT_THAT(driver->List(),
              FailsWith(StatusCode::kFailedPrecondition, "driver is missing"));
  EXPECT_THAT(driver->NewBackend(0),
              FailsWith(StatusCode::kInternal, "InsufficientDriver"));
  EXPECT_THAT(LoadCudaDriver(),
              FailsWith(StatusCode::kNotFound, "no NVIDIA driver"));
}

TEST(CudaLoader, NamesAMissingLibraryAndAForeignOne) {
  EXPECT_THAT(LoadCudaLibrary("/nowhere/libpsa_cuda.so"),
              FailsWith(StatusCode::kFailedPrecondition, "/nowhere"));
  EXPECT_THAT(
      LoadCudaLibrary("libm.so.6"),
      FailsWith(StatusCode::kFailedPrecondition, "this version of psa"));
}

}  // namespace
}  // namespace psa::kernels
