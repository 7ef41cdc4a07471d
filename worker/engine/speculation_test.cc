#include "absl/strings/str_replace.h"
#include "kernels/cuda/stand_in/stand_in.h"
#include "model/testing/recorded_model.h"
#include "worker/engine/plan_runner.h"
#include "worker/engine/test_engine.h"
#include "worker/speculation/mtp_head.h"
#include "worker/speculation/small_model.h"

namespace psa::worker {
namespace {

struct Reply {
  Tokens tokens;
  std::vector<float> logprobs;
  int drafted = 0;
  int accepted = 0;
};

class SpeculationTest : public CachingEngineTest,
                        public testing::WithParamInterface<std::string> {
 protected:
  SpeculationTest() {
    options = {.device = "cpu",
               .threads = 1,
               .max_step_tokens = 256,
               .attention = {.threshold = 0.6, .always_dense_blocks = 2}};
  }

  static v1::SequenceStart NewStart(int prompt_tokens) {
    v1::SequenceStart start;
    const Tokens prompt = Text(prompt_tokens);
    start.mutable_tokens()->Add(prompt.begin(), prompt.end());
    start.set_prompt_tokens(prompt_tokens);
    start.set_top_logprobs(0);
    start.mutable_sampling()->set_seed(3);
    start.mutable_sampling()->set_frequency_penalty(0.5);
    return start;
  }

  Reply Generate(v1::SequenceStart start, int count, Speculator* speculator) {
    PlanRunner runner(*engine, /*audit_rate=*/0.1, nullptr, speculator);
    start.set_cache_salt(std::to_string(++salts_));
    v1::StepPlan plan;
    *plan.add_starts() = start;
    v1::SequenceInput& input = *plan.add_inputs();
    *input.mutable_tokens() = start.tokens();
    input.set_sample(true);
    Reply reply;
    const auto take = [&](const v1::SequenceOutput& row) {
      EXPECT_EQ(row.error_message(), "");
      reply.tokens.push_back(row.sampled().token());
      reply.logprobs.push_back(row.sampled().logprob());
      reply.drafted += row.drafted_tokens();
      reply.accepted += row.matched_draft();
    };
    while (std::ssize(reply.tokens) < count) {
      input.set_max_drafts(count - reply.tokens.size() - 1);
      const v1::SequenceOutput output = runner.Run(plan).value().outputs(0);
      take(output);
      std::ranges::for_each(output.following(), take);
      plan.clear_starts();
      input.clear_tokens();
    }
    return reply;
  }

  // The prediction is the true reply with a few tokens wrong.
  void ExpectTheSameWithDrafts(v1::SequenceStart start, int count) {
    const Reply plain = Generate(start, count, nullptr);
    for (int i = 0; i < count; ++i)
      start.add_prediction(i % 23 == 3 ? (plain.tokens[i] + 1) % 256
                                       : plain.tokens[i]);
    Speculator speculator(/*by_default=*/true,
                          LoadMtpHead(*model, *engine).value());
    const Reply drafted = Generate(start, count, &speculator);
    EXPECT_EQ(drafted.tokens, plain.tokens);
    EXPECT_EQ(drafted.logprobs, plain.logprobs);
    EXPECT_GT(drafted.accepted, 0);
    EXPECT_LT(drafted.accepted, drafted.drafted);
  }

  std::unique_ptr<DraftModel> DraftWith(const model::TinyModel& tiny) {
    return LoadSmallModel(model::Model::Open(model::WriteGguf(tiny)).value(),
                          *model, options.threads)
        .value();
  }

 private:
  int salts_ = 0;
};

TEST_P(SpeculationTest, DraftsChangeNoBitOfAReply) {
  Open(model::WriteRecordedModel(GetParam()));
  v1::SequenceStart start = NewStart(200);
  ExpectTheSameWithDrafts(start, 90);
  start.mutable_attention()->set_mode(v1::ATTENTION_MODE_DENSE);
  start.mutable_sampling()->set_temperature(0);
  ExpectTheSameWithDrafts(start, 40);
}

INSTANTIATE_TEST_SUITE_P(All, SpeculationTest,
                         testing::ValuesIn(model::RecordedModelNames()),
                         [](const auto& info) {
                           return absl::StrReplaceAll(info.param, {{".", "_"}});
                         });

TEST_F(SpeculationTest, ThroughAPoolThatEvicts) {
  store.pool_bytes = 256 << 10;
  options.max_context = 1400;
  options.max_step_tokens = 32;
  Start(model::TinyModel());
  ExpectTheSameWithDrafts(NewStart(20), 1300);
  EXPECT_GT(Stats().tiers(0).misses(), 0U);
}

TEST_F(SpeculationTest, ADraftModelChangesNoBitWhetherItIsRightOrWrong) {
  Start(model::TinyModel());
  v1::SequenceStart start = NewStart(200);
  start.mutable_sampling()->clear_frequency_penalty();
  const Reply plain = Generate(start, 100, nullptr);
  Speculator twin(true, DraftWith({})), stranger(true, DraftWith({.seed = 77}));
  for (Speculator* speculator : {&twin, &stranger})
    EXPECT_EQ(Generate(start, 100, speculator).logprobs, plain.logprobs);
}

TEST_F(SpeculationTest, AModelDraftsWhatItWouldDrawWithTheSameSeed) {
  Start(model::TinyModel());
  v1::SequenceStart start = NewStart(250);
  start.mutable_sampling()->clear_frequency_penalty();
  start.mutable_attention()->set_mode(v1::ATTENTION_MODE_DENSE);
  const Tokens reply = Generate(start, 14, nullptr).tokens;
  const auto draft_model = DraftWith({});
  const auto drafter = draft_model->NewDrafter(start);
  drafter->Append(Text(250), /*in_reply=*/false);
  constexpr DraftTerms kFree = {.max_tokens = 9, .break_even = 0};
  EXPECT_EQ(drafter->Propose(kFree).tokens,
            Tokens(reply.begin(), reply.begin() + 9));
  drafter->Append(std::span(reply).first(5), /*in_reply=*/true);
  EXPECT_EQ(drafter->Propose(kFree).tokens,
            Tokens(reply.begin() + 5, reply.end()));
}

// AddressSanitizer cannot follow the stand-in's fibers.
#if !__has_feature(address_sanitizer)
TEST_F(SpeculationTest, OnTheCudaStandIn) {
  options.device = "cuda";
  store.gpu_driver = options.gpu_driver = &kernels::StandInDriver();
  Open(model::WriteRecordedModel("qwen35_moe"));
  ExpectTheSameWithDrafts(NewStart(26), 10);
}
#endif

}  // namespace
}  // namespace psa::worker
