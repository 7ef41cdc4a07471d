// The expected values are from transformers; see tools/reference/mtp_head.py.

#include "worker/speculation/mtp_head.h"

#include "base/test_files.h"
#include "base/text/json_field.h"
#include "kernels/cuda/stand_in/stand_in.h"
#include "model/testing/recorded_model.h"
#include "worker/engine/generation.h"
#include "worker/engine/test_engine.h"

namespace psa::worker {
namespace {

constexpr DraftTerms kFree = {.max_tokens = 3, .break_even = 0};

class MtpHeadTest : public CachingEngineTest,
                    public testing::WithParamInterface<std::string> {
 protected:
  void Load(const std::string& name) {
    Open(model::WriteRecordedModel(name));
    head = LoadMtpHead(*model, *engine).value();
    const JsonField cases =
        JsonField::Parse(
            ReadTestFile("worker/speculation/testdata/mtp_heads.json"))
            .value();
    for (const Json& entry : *cases) {
      if (entry["name"] == name) expected = entry;
    }
  }

  static int Verify(Engine& engine, Generation& generation, StepInput input) {
    input.wants_hidden_states =
        generation.WantsHiddenStates(std::ssize(input.tokens));
    const StepOutcome outcome = engine.Append({&input, 1}).value();
    v1::SequenceOutput output;
    int kept = 0;
    EXPECT_TRUE(generation
                    .Finish(input, std::get<std::span<StepOutput>>(outcome)[0],
                            output, kept)
                    .ok());
    EXPECT_TRUE(engine.Commit({&kept, 1}).ok());
    return kept;
  }

  // Prefills in steps of 32 tokens, and samples greedily after the last.
  Generation Prefill(Sequence& sequence, std::span<const int32_t> prompt) {
    v1::SequenceStart start;
    start.mutable_tokens()->Add(prompt.begin(), prompt.end());
    start.set_prompt_tokens(prompt.size());
    start.mutable_sampling()->set_temperature(0);
    Generation generation(start, nullptr, head->NewDrafter(start));
    generation.Skip(prompt.first(sequence.length()));
    while (sequence.length() < std::ssize(prompt)) {
      const auto rest = prompt.subspan(sequence.length());
      Verify(*engine, generation,
             {&sequence, rest.first(std::min<size_t>(32, rest.size())), false,
              rest.size() <= 32});
    }
    return generation;
  }

  // Each step verifies up to two right drafts, and then a wrong one.
  void ExpectTheRecordedDrafts() {
    const Tokens prompt = expected["prompt"], reply = expected["reply"];
    const auto sequence =
        engine->NewSequence({.mode = AttentionMode::kDense}).value();
    Generation generation = Prefill(*sequence, prompt);
    size_t compared = 0;
    for (int at = 0, step = 0; at + 4 <= std::ssize(reply); ++step) {
      ASSERT_EQ(generation.BeginDecode().value()[0], reply[at]);
      // The head is not asked at every step, and must then catch up.
      if (step % 4 != 3) {
        const Tokens drafts = expected["drafts"][at];
        EXPECT_THAT(generation.AddDraft(kFree).subspan(1, drafts.size()),
                    testing::ElementsAreArray(drafts))
            << at;
        compared += drafts.size();
      }
      Tokens rows(reply.begin() + at, reply.begin() + at + 2 + step % 3);
      rows.back() = (rows.back() + 1) % 256;
      rows.resize(
          std::min<int>(rows.size(), MaxDecodeRows(sequence->length())));
      at += Verify(*engine, generation,
                   {sequence.get(), rows, true, static_cast<int>(rows.size())});
    }
    EXPECT_GE(compared, reply.size() / 2);
  }

  std::unique_ptr<DraftModel> head;
  Json expected;
};

TEST_P(MtpHeadTest, GivesTheLogitsOfTransformers) {
  options.max_step_tokens = 64;
  Load(GetParam());
  const auto weights = model->OpenMtpHead().value();
  const auto layer = Engine::Create(*weights, options).value();
  Tokens tokens = expected["prompt"];
  const auto trunk = engine->NewSequence({}).value(),
             sequence = layer->NewSequence({}).value();
  StepInput input{.sequence = trunk.get(),
                  .tokens = tokens,
                  .logit_rows = 0,
                  .wants_hidden_states = true};
  std::vector<float> states =
      engine->Step({&input, 1}).value()[0].hidden_states;
  tokens.erase(tokens.begin());
  tokens.push_back(expected["reply"][0]);
  ASSERT_EQ(expected["checks"].size(), 3U);
  for (const Json& check : expected["checks"]) {
    input.sequence = sequence.get();
    input.tokens = tokens;
    input.previous_hidden_states = states;
    states = layer->Step({&input, 1}).value()[0].hidden_states;
    states.erase(states.begin(), states.end() - model->config().hidden_size);
    const std::span<float> logits = engine->ComputeLogits(states).value();
    for (size_t i = 0; i < check["ids"].size(); ++i)
      EXPECT_NEAR(logits[check["ids"][i]], check["logits"][i].get<float>(),
                  0.005);
    tokens = {check["ids"][0].get<int32_t>()};
  }
}

TEST_P(MtpHeadTest, DraftsWhatTransformersDoesAfterRowsAreTakenBack) {
  Load(GetParam());
  ExpectTheRecordedDrafts();
}

INSTANTIATE_TEST_SUITE_P(All, MtpHeadTest,
                         testing::Values("qwen35", "qwen35_moe", "qwen3_next"));

TEST_F(MtpHeadTest, DraftsAfterALongPromptAndAfterACachedOne) {
  Load("qwen35");
  const Tokens prompt = Text(1100);
  for (const int cached : {0, 1056}) {
    const auto sequence = engine->NewSharingSequence({}, "", prompt).value();
    ASSERT_EQ(sequence->length(), cached);
    Generation generation = Prefill(*sequence, prompt);
    ASSERT_TRUE(generation.BeginDecode().ok());
    EXPECT_EQ(generation.AddDraft(kFree).size(), 4U);
  }
}

// AddressSanitizer cannot follow the stand-in's fibers.
#if !__has_feature(address_sanitizer)
TEST_F(MtpHeadTest, DraftsForATargetOnTheCudaStandIn) {
  options.device = "cuda";
  store.gpu_driver = options.gpu_driver = &kernels::StandInDriver();
  Load("qwen35");
  ExpectTheRecordedDrafts();
}
#endif

}  // namespace
}  // namespace psa::worker
