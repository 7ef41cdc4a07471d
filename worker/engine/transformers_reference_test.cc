// Dense logits against those of transformers in float32, after prefill and over
// teacher-forced decode steps.

#include <map>
#include <memory>
#include <string>

#include "base/testing.h"
#include "model/testing/tiny_model.h"
#include "worker/reference/cases.h"

namespace psa::worker {
namespace {

struct Tolerance {
  double largest;
  double root_mean_square;
};

// In float, what is left is the KV cache's rounding to 16 bits, one part in
// 2000. These allow two to four times what that was measured to cost.
constexpr Tolerance kDemoInFloat = {0.02, 0.005};
constexpr Tolerance kTinyInFloat = {0.005, 0.001};
// The same for the default cache, which rounds to one part in 250.
constexpr Tolerance kTinyWithEightBitKv = {0.045, 0.014};
// To multiply quantised weights as integers, the CPU rounds activations to 8
// bits in prefill. Made to round the same way, transformers itself moves by up
// to 1.37, with an RMS of up to 0.38; tools/reference/demo_logits.py shows it.
constexpr Tolerance kWithRoundedActivations = {1.4, 0.4};

void ExpectAgreement(Engine& engine, const ReferenceCase& reference,
                     Tolerance tolerance) {
  PSA_ASSERT_OK_AND_ASSIGN(const Deviation deviation,
                           MeasureDeviation(engine, reference));
  EXPECT_EQ(deviation.steps, reference.expected.size());
  EXPECT_LT(deviation.largest, tolerance.largest);
  EXPECT_LT(deviation.root_mean_square, tolerance.root_mean_square);
}

class DemoModelTest : public testing::Test {
 protected:
  const std::unique_ptr<model::Model> model =
      model::Model::Open(DemoModelPath()).value();
  const std::map<std::string, ReferenceCase> cases =
      ReadReferenceCases("worker/engine/testdata/demo_logits.json").value();
};

TEST_F(DemoModelTest, TheReferenceDeviceAgreesTightly) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto engine,
      Engine::Create(*model, {.device = "reference", .kv_type = "f16"}));
  ExpectAgreement(*engine, cases.at("short"), kDemoInFloat);
}

TEST_F(DemoModelTest, TheCpuAgreesOnVariedPrompts) {
  ASSERT_EQ(cases.size(), 5);
  for (const char* kv_type : {"f16", "q8"}) {
    PSA_ASSERT_OK_AND_ASSIGN(
        const auto engine,
        Engine::Create(*model, {.device = "cpu", .kv_type = kv_type}));
    for (const auto& [name, reference] : cases) {
      SCOPED_TRACE(name + ", " + kv_type);
      ExpectAgreement(*engine, reference, kWithRoundedActivations);
    }
  }
}

const std::map<std::string, model::TinyModel (*)()> kFamilies = {
    {"llama2", model::TinyLlama2},   {"llama3", model::TinyLlama3},
    {"mistral", model::TinyMistral}, {"qwen2", model::TinyQwen2},
    {"qwen3", model::TinyQwen3},     {"gemma3", model::TinyGemma3},
};

class FamilyTest
    : public testing::TestWithParam<decltype(kFamilies)::value_type> {
 protected:
  void ExpectAgreementOnEachDevice(const std::string& path) {
    PSA_ASSERT_OK_AND_ASSIGN(
        const auto cases,
        ReadReferenceCases("worker/engine/testdata/family_logits.json"));
    PSA_ASSERT_OK_AND_ASSIGN(const auto model, model::Model::Open(path));
    for (const char* device : {"reference", "cpu"}) {
      for (const auto& [kv_type, tolerance] :
           {std::pair("f16", kTinyInFloat), {"auto", kTinyWithEightBitKv}}) {
        SCOPED_TRACE(testing::Message() << device << ", " << kv_type);
        // Prefill then takes two steps, which meet inside a block.
        PSA_ASSERT_OK_AND_ASSIGN(
            const auto engine, Engine::Create(*model, {.device = device,
                                                       .kv_type = kv_type,
                                                       .max_step_tokens = 53}));
        ExpectAgreement(*engine, cases.at(GetParam().first), tolerance);
      }
    }
  }
};

TEST_P(FamilyTest, AgreesAsGguf) {
  ExpectAgreementOnEachDevice(model::WriteGguf(GetParam().second()));
}

TEST_P(FamilyTest, AgreesAsHuggingFaceFolder) {
  ExpectAgreementOnEachDevice(
      model::WriteHuggingFaceFolder(GetParam().second()));
}

INSTANTIATE_TEST_SUITE_P(All, FamilyTest, testing::ValuesIn(kFamilies),
                         [](const auto& info) { return info.param.first; });

}  // namespace
}  // namespace psa::worker
