#include "worker/engine/plan_runner.h"

#include <thread>

#include "absl/strings/str_cat.h"
#include "base/test_files.h"
#include "base/testing.h"
#include "google/protobuf/text_format.h"
#include "kvstore/client/local_link.h"
#include "model/testing/tiny_model.h"

namespace psa::worker {
namespace {

class PlanRunnerTest : public testing::Test {
 protected:
  static v1::StepResult Run(PlanRunner& runner, const std::string& text) {
    v1::StepPlan plan;
    EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(text, &plan))
        << text;
    return runner.Run(plan).value();
  }

  // Starts sequence `id` with `options`, feeds it `prompt`, and samples `count`
  // tokens.
  static std::vector<v1::SequenceOutput> Generate(
      PlanRunner& runner, int id, const std::string& options,
      const std::vector<int>& prompt, int count) {
    Run(runner, absl::StrCat("starts { sequence: ", id, " ", options, " }"));
    const std::string input =
        absl::StrCat("inputs { sample: true sequence: ", id);
    v1::StepResult result;
    for (size_t at = 0; at < prompt.size();) {
      std::string tokens;
      for (int i = 0; i < 200 && at < prompt.size(); ++i)
        absl::StrAppend(&tokens, " tokens: ", prompt[at++]);
      result = Run(runner, absl::StrCat(input, tokens, " }"));
    }
    std::vector<v1::SequenceOutput> outputs = {result.outputs(0)};
    while (std::ssize(outputs) < count)
      outputs.push_back(Run(runner, input + " }").outputs(0));
    return outputs;
  }

  static std::vector<int> TokensOf(
      std::span<const v1::SequenceOutput> outputs) {
    std::vector<int> tokens;
    for (const auto& output : outputs)
      tokens.push_back(output.sampled().token());
    return tokens;
  }

  static std::vector<int> LongPrompt() {
    std::vector<int> prompt(1000);
    for (int i = 0; i < 1000; ++i) prompt[i] = i * i % 251;
    return prompt;
  }

  const std::unique_ptr<model::Model> model =
      model::Model::Open(model::WriteGguf(model::TinyLlama3())).value();
  const std::unique_ptr<Engine> engine =
      Engine::Create(*model, {.threads = 1,
                              .kv_type = "f16",
                              .attention = {.always_dense_blocks = 16}})
          .value();
  PlanRunner runner{*engine, /*audit_rate=*/0};
};

TEST_F(PlanRunnerTest, RefusesAPlanThatNamesASequenceTwice) {
  v1::StepPlan plan;
  plan.add_starts()->set_sequence(1);
  plan.add_inputs()->set_sequence(1);
  *plan.add_inputs() = plan.inputs(0);
  plan.mutable_inputs(0)->add_tokens(5);
  EXPECT_THAT(runner.Run(plan),
              FailsWith(absl::StatusCode::kInternal, "sequence 1 twice"));
}

TEST_F(PlanRunnerTest, ASequenceFedAgainFromItsLogGoesOnTheSame) {
  const std::string options =
      "prompt_tokens: 40 top_logprobs: 0 "
      "sampling { seed: 9 frequency_penalty: 1 }";
  // Blocks are sealed in the prompt, and before and after the break.
  constexpr int kBefore = 60, kAfter = 40;
  // Decode sees its open block at 16 bits, where prefill may see it sealed.
  for (const auto& [kv_type, rounding] :
       {std::pair("f16", 0.005), {"q8", 0.05}}) {
    const auto typed =
        Engine::Create(*model, {.threads = 1, .kv_type = kv_type}).value();
    PlanRunner on(*typed, /*audit_rate=*/0);
    std::vector<int> log = LongPrompt();
    log.resize(40);
    const auto whole = Generate(on, 1, options, log, kBefore + kAfter);
    const std::vector<int> reply = TokensOf(whole);
    log.insert(log.end(), reply.begin(), reply.begin() + kBefore);
    const auto resumed = Generate(on, 2, options, log, kAfter);
    // A draw so close that rounding tips it would part the two for good.
    for (int i = 0; i < kAfter; ++i) {
      ASSERT_EQ(resumed[i].sampled().token(), reply[kBefore + i])
          << kv_type << i;
      EXPECT_NEAR(resumed[i].sampled().logprob(),
                  whole[kBefore + i].sampled().logprob(), rounding);
    }
  }
}

// A kvstore that has no room for the news that a record was written. The engine
// sends that after a step's tokens are in the cache.
class FullStoreLink final : public kvstore::StoreLink {
 public:
  absl::StatusOr<v1::ExchangeResponse> Exchange(
      v1::ExchangeRequest request) override {
    if (request.seals().empty()) return real_->Exchange(request);
    return absl::ResourceExhaustedError("the kvstore is full");
  }
  absl::StatusOr<v1::FindCacheResponse> FindCache(
      v1::FindCacheRequest request) override {
    return real_->FindCache(request);
  }
  absl::StatusOr<Opened> Open(v1::FormatRequest request) override {
    return real_->Open(request);
  }
  absl::StatusOr<v1::GrantResponse> Grant(v1::GrantRequest request) override {
    return real_->Grant(request);
  }
  absl::Status Release(v1::ReleaseRequest request) override {
    return real_->Release(request);
  }
  absl::StatusOr<v1::AdministerResponse> Administer(
      v1::AdministerRequest request) override {
    return real_->Administer(request);
  }

 private:
  const std::unique_ptr<kvstore::StoreLink> real_ =
      kvstore::NewLocalLink(
          {.pool_bytes = 16 << 20, .cache_dir = NewTestFolder()})
          .value();
};

TEST_F(PlanRunnerTest, AnErrorAfterAStepHasRunIsNotTakenForARefusal) {
  FullStoreLink link;
  const auto failing = Engine::Create(*model, {.threads = 1}, &link).value();
  PlanRunner on(*failing, /*audit_rate=*/0);
  Run(on, "starts { sequence: 1 tokens: 1 } starts { sequence: 2 tokens: 2 }");
  v1::StepPlan plan;
  for (const int sequence : {1, 2}) {
    v1::SequenceInput& input = *plan.add_inputs();
    input.set_sequence(sequence);
    input.mutable_tokens()->Resize(32, sequence);
  }
  absl::StatusOr<v1::StepResult> result;
  for (int step = 0; step < 100 && (result = on.Run(plan)).ok(); ++step) {
    ASSERT_EQ(result->outputs(1).error_message(), "");
    std::this_thread::sleep_for(std::chrono::milliseconds(step));
  }
  EXPECT_THAT(result, FailsWith(absl::StatusCode::kResourceExhausted,
                                "the kvstore is full"));
}

TEST_F(PlanRunnerTest, ABadInputFailsAloneAndStaysFailed) {
  Run(runner,
      "starts { sequence: 1 } starts { sequence: 2 } starts { sequence: 3 "
      "attention { threshold: 2 } }");
  const v1::StepResult result = Run(runner, R"(
      inputs { sequence: 1 tokens: 9999 } inputs { sequence: 2 tokens: 1 sample: true }
      inputs { sequence: 3 tokens: 1 } inputs { sequence: 4 tokens: 1 })");
  EXPECT_THAT(result.outputs(0).error_message(), testing::HasSubstr("9999"));
  EXPECT_TRUE(result.outputs(1).has_sampled());
  EXPECT_THAT(result.outputs(2).error_message(),
              testing::HasSubstr("threshold"));
  EXPECT_THAT(result.outputs(3).error_message(),
              testing::HasSubstr("not started"));
  EXPECT_THAT(Run(runner, "inputs { sequence: 1 }").outputs(0).error_message(),
              testing::HasSubstr("9999"));
  // A sequence takes a slot once it has filled a block.
  for (int i = 0; i < 30; ++i)
    Run(runner, "inputs { sequence: 2 sample: true }");
  EXPECT_GT(
      Run(runner, "inputs { sequence: 2 sample: true }").pool_used_bytes(), 0u);
  EXPECT_EQ(Run(runner, "releases: [1, 2, 3, 4]").pool_used_bytes(), 0u);
}

TEST_F(PlanRunnerTest, AttentionIsChosenForEachRequest) {
  const auto read_share = [&](const std::string& attention) {
    const v1::StepAttention step =
        Generate(runner, 1, "attention {" + attention + "}", LongPrompt(), 2)[1]
            .attention();
    return static_cast<double>(step.bytes_read()) / step.dense_bytes();
  };
  EXPECT_EQ(read_share("mode: ATTENTION_MODE_DENSE threshold: 0.1"), 1);
  EXPECT_EQ(read_share("threshold: 1"), 1);
  EXPECT_LT(read_share("threshold: 0.1"), 0.5);
  EXPECT_LT(read_share("top_k_blocks: 2"), 0.2);
}

TEST_F(PlanRunnerTest, AuditsTheGivenShareOfStepsAndChangesNoToken) {
  const std::string options =
      "sampling { seed: 1 } attention { threshold: 0.5 }";
  PlanRunner auditing(*engine, /*audit_rate=*/0.25);
  const auto audited = Generate(auditing, 1, options, LongPrompt(), 200);
  EXPECT_EQ(TokensOf(audited),
            TokensOf(Generate(runner, 1, options, LongPrompt(), 200)));
  EXPECT_NEAR(
      std::ranges::count_if(audited,
                            [](const auto& output) {
                              return output.attention().has_audited_mass();
                            }),
      50, 20);
}

}  // namespace
}  // namespace psa::worker
