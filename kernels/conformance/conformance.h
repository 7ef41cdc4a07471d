// What every back end must do. A test binary links :conformance, and names its
// subjects for each of the two suites:
//
//   INSTANTIATE_TEST_SUITE_P(, Conformance, testing::Values(Subject{...}),
//                            Conformance::Name);

#ifndef PSA_KERNELS_CONFORMANCE_CONFORMANCE_H_
#define PSA_KERNELS_CONFORMANCE_CONFORMANCE_H_

#include <functional>
#include <memory>
#include <ostream>
#include <string>

#include "base/testing.h"
#include "kernels/reference/reference_backend.h"
#include "kernels/trial.h"

namespace psa::kernels {

// How far a back end may be from the reference, where back ends differ.
struct Tolerances {
  // The relative errors of products with F16 and BF16 weights.
  double narrow_precise_row = 2e-6;
  double narrow_row = 2e-6;
  double prefill = 5e-5;
  // What a back end that always rounds its prefill may lose by that.
  double relative_prefill = 0;
  double decode = 3e-5;
  // The error in the logarithm of a block's estimated mass.
  double sketch = 1e-4;
};

struct Subject {
  std::string name;
  // Unavailable skips the test, with that reason.
  std::function<absl::StatusOr<std::unique_ptr<Backend>>()> open;
  Tolerances tolerances;
  // Whether the back end follows ReadRule::may_skip_rows.
  bool skips_rows = false;
};

inline void PrintTo(const Subject& subject, std::ostream* out) {
  *out << subject.name;
}

// What holds of any back end by itself, the reference included.
class Conformance : public testing::TestWithParam<Subject> {
 public:
  static std::string Name(const testing::TestParamInfo<Subject>& info) {
    return info.param.name;
  }

 protected:
  void SetUp() override {
    auto opened = GetParam().open();
    if (absl::IsUnavailable(opened.status()))
      GTEST_SKIP() << opened.status().message();
    PSA_ASSERT_OK_AND_ASSIGN(backend_, std::move(opened));
    subject_ = std::make_unique<Trial>(*backend_);
  }
  void TearDown() override {
    if (subject_ != nullptr) PSA_ASSERT_OK(subject_->status());
  }

  Trial& subject() { return *subject_; }
  static const Tolerances& tolerance() { return GetParam().tolerances; }

  TrialInputs inputs;

 private:
  std::unique_ptr<Backend> backend_;
  std::unique_ptr<Trial> subject_;
};

// Comparisons with the reference, which is therefore no subject of these.
class Agreement : public Conformance {
 protected:
  Trial& plain() { return plain_; }

 private:
  std::unique_ptr<Backend> reference_ = NewReferenceBackend();
  Trial plain_{*reference_};
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_CONFORMANCE_CONFORMANCE_H_
