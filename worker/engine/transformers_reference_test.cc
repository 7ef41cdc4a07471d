// Dense logits against those of transformers in float32, after prefill and over
// teacher-forced decode steps.

#include <cstring>
#include <deque>
#include <map>
#include <memory>
#include <string>

#include "absl/strings/match.h"
#include "absl/strings/str_replace.h"
#include "base/testing.h"
#include "model/testing/altered_model.h"
#include "model/testing/recorded_model.h"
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
// For MXFP4, llama.cpp and the CPU round activations and transformers does not.
// The two references differ by up to 0.03. Packed experts that become Q8_0 are
// held to the same.
constexpr Tolerance kTinyInMxfp4 = {0.03, 0.01};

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

// The same function as `base`, from experts. In even layers each is a sixth of
// the MLP, and all are used. In odd ones, two of four copies of it are chosen.
class SplitIntoExperts final : public model::AlteredModel {
 public:
  explicit SplitIntoExperts(const model::Model& base) : AlteredModel(base) {
    for (size_t i = 0; i < config_.layers.size(); ++i) {
      const auto mlp =
          std::get<model::MlpWeights>(weights_.layers[i].feed_forward);
      const int parts = i % 2 == 0 ? 6 : 1, size = mlp.up.rows / parts;
      const model::MoeConfig config = {.experts = parts > 1 ? parts : 4,
                                       .experts_used = parts > 1 ? parts : 2,
                                       .expert = {size}};
      model::MoeWeights moe = {
          .router = {mlp.up.Slice(0, config.experts)},
          .expert_scales = std::vector<float>(config.experts, parts)};
      // A router of zeros weighs them equally.
      if (parts > 1)
        moe.router.data = storage_.emplace_back(moe.router.bytes()).data();
      for (int expert = 0; expert < config.experts; ++expert) {
        const int first = expert % parts * size;
        moe.experts.push_back({{mlp.gate.Slice(first, size)},
                               {mlp.up.Slice(first, size)},
                               {Columns(mlp.down, expert % parts, parts)}});
      }
      config_.layers[i].feed_forward = config;
      weights_.layers[i].feed_forward = moe;
    }
  }

 private:
  Tensor Columns(const Tensor& matrix, int part, int parts) {
    const int64_t bytes = matrix.row_bytes() / parts;
    std::byte* const to = storage_.emplace_back(matrix.rows * bytes).data();
    for (int64_t row = 0; row < matrix.rows; ++row)
      std::memcpy(to + row * bytes, matrix.row(row) + part * bytes, bytes);
    return {matrix.type, matrix.rows, matrix.columns / parts, to};
  }

  std::deque<std::vector<std::byte>> storage_;
};

std::string GreedyReply(const model::Model& model, const std::string& prompt) {
  const auto tokenizer = model.LoadTokenizer().value();
  const auto engine = Engine::Create(model, {.device = "cpu"}).value();
  const auto sequence = engine->NewSequence({}).value();
  std::vector<int32_t> tokens = tokenizer->Encode(prompt, {}).value(), reply;
  while (reply.size() < 16 && !tokenizer->EndsGeneration(tokens.back())) {
    const StepInput input = {sequence.get(), tokens, /*decode=*/!reply.empty()};
    const auto logits = engine->Step({&input, 1}).value()[0].logits;
    tokens = {
        reply.emplace_back(std::ranges::max_element(logits) - logits.begin())};
  }
  return tokenizer->Decode(reply);
}

TEST_F(DemoModelTest, SplitIntoExpertsItGivesTheSameAnswers) {
  const SplitIntoExperts experts(*model);
  ExpectAgreement(
      *Engine::Create(experts, {.device = "reference", .kv_type = "f16"})
           .value(),
      cases.at("short"), kDemoInFloat);
  const auto engine = Engine::Create(experts, {.device = "cpu"}).value();
  for (const auto& [name, reference] : cases)
    ExpectAgreement(*engine, reference, kWithRoundedActivations);

  const std::string prompt =
      "<|im_start|>user\nWhat is the capital of "
      "France?<|im_end|>\n<|im_start|>assistant\n";
  const std::string reply = GreedyReply(experts, prompt);
  EXPECT_THAT(reply, testing::HasSubstr("Paris"));
  EXPECT_EQ(reply, GreedyReply(*model, prompt));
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

// Folders against transformers, and GGUF files against llama.cpp.
class RecordedModelTest : public testing::TestWithParam<std::string> {};

TEST_P(RecordedModelTest, AgreesOnEachDevice) {
  const std::string& name = GetParam();
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto cases,
      ReadReferenceCases("worker/engine/testdata/recorded_logits.json"));
  PSA_ASSERT_OK_AND_ASSIGN(const auto model,
                           model::Model::Open(model::WriteRecordedModel(name)));
  for (const std::string device : {"reference", "cpu"}) {
    SCOPED_TRACE(device);
    const auto engine = [&](const char* kv_type) {
      return Engine::Create(
                 *model,
                 {.device = device, .kv_type = kv_type, .max_step_tokens = 53})
          .value();
    };
    ExpectAgreement(
        *engine("f16"), cases.at(name),
        absl::StrContains(name, "mxfp4") || absl::StrContains(name, "packed")
            ? kTinyInMxfp4
            : kTinyInFloat);

    // With its own KV rounded to 8 bits, transformers moves by up to 0.12, with
    // an RMS of 0.017; recorded_models.py shows it. Where that makes a token
    // choose another expert, it moves by up to 5.
    PSA_ASSERT_OK_AND_ASSIGN(const Deviation rounded,
                             MeasureDeviation(*engine("auto"), cases.at(name)));
    EXPECT_LT(rounded.median, 0.017);
    if (std::holds_alternative<model::MlpConfig>(
            model->config().layers.back().feed_forward)) {
      EXPECT_LT(rounded.largest, 0.12);
    }
  }
}

INSTANTIATE_TEST_SUITE_P(All, RecordedModelTest,
                         testing::ValuesIn(model::RecordedModelNames()),
                         [](const auto& info) {
                           return absl::StrReplaceAll(info.param, {{".", "_"}});
                         });

}  // namespace
}  // namespace psa::worker
