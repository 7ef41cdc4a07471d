// A fixture that compares the CPU back end with the reference, once for each
// instruction set.

#ifndef PSA_KERNELS_CPU_EACH_TARGET_TEST_H_
#define PSA_KERNELS_CPU_EACH_TARGET_TEST_H_

#include <algorithm>
#include <cmath>
#include <random>
#include <vector>

#include "gtest/gtest.h"
#include "kernels/cpu/targets.h"
// After the choice of targets.
#include "hwy/targets.h"
#include "kernels/cpu/cpu_backend.h"
#include "kernels/reference/reference_backend.h"

namespace psa {

class EachTarget : public testing::TestWithParam<int64_t> {
 public:
  static auto Targets() {
    std::vector<int64_t> targets;
    for (int64_t rest = HWY_TARGETS; rest != 0; rest &= rest - 1)
      targets.push_back(rest & -rest);
    return testing::ValuesIn(targets);
  }
  static std::string Name(const testing::TestParamInfo<int64_t>& info) {
    return hwy::TargetName(info.param);
  }

 protected:
  void SetUp() override {
    if ((hwy::SupportedTargets() & GetParam()) == 0) {
      GTEST_SKIP() << "this processor has no " << hwy::TargetName(GetParam());
    }
    hwy::SetSupportedTargetsForTest(GetParam());
    cpu = NewCpuBackend(/*threads=*/3);
  }
  void TearDown() override { hwy::SetSupportedTargetsForTest(0); }

  std::vector<float> Normal(int64_t count, float deviation = 1) {
    std::vector<float> values(count);
    std::normal_distribution<float> normal(0, deviation);
    for (float& value : values) value = normal(random);
    return values;
  }

  // NaN anywhere gives infinity.
  static double LargestDifference(std::span<const float> a,
                                  std::span<const float> b) {
    double largest = 0;
    for (size_t i = 0; i < a.size(); ++i) {
      const double difference = std::abs(a[i] - b[i]);
      largest =
          std::max(largest, std::isnan(difference) ? INFINITY : difference);
    }
    return largest;
  }

  std::mt19937 random{1};
  std::unique_ptr<Backend> cpu;
  std::unique_ptr<Backend> plain = NewReferenceBackend();
};

}  // namespace psa

#endif  // PSA_KERNELS_CPU_EACH_TARGET_TEST_H_
