// Progressive prefill, with the prefix cache and with small pools.

#include "kernels/read_rule.h"
#include "kernels/trial.h"
#include "worker/cache/tiers/unruly_io.h"
#include "worker/engine/test_engine.h"

namespace psa::worker {
namespace {

// Random weights spread attention widely, so only a low threshold skips much.
AttentionSettings Progressive(double threshold = 0.3) {
  return {.mode = AttentionMode::kDense,
          .prefill = PrefillMode::kProgressive,
          .prefill_threshold = threshold,
          .exact_prefill_blocks = 4};
}

AttentionSettings Exact() { return {.mode = AttentionMode::kDense}; }

class ProgressivePrefillTest : public CachingEngineTest {
 protected:
  ProgressivePrefillTest() {
    options.kv_type = "q8";
    options.max_step_tokens = 96;
  }

  static double Share(const Answer& answer) {
    return 1.0 * answer.prefill.pairs / answer.prefill.dense_pairs;
  }
};

TEST_F(ProgressivePrefillTest, ItIsTheDefaultOnlyWhereDecodingIsProgressive) {
  using Settings = AttentionSettings;
  EXPECT_TRUE(Settings().PrefillsProgressively());
  for (const Settings& exact :
       {Exact(), Settings{.threshold = 1},
        Settings{.mode = AttentionMode::kTopK}, Settings{.summary = "mean"},
        Settings{.prefill = PrefillMode::kExact}})
    EXPECT_FALSE(exact.PrefillsProgressively());
  EXPECT_THAT(kernels::Validate(Settings{.summary = "mean",
                                         .prefill = PrefillMode::kProgressive})
                  .message(),
              testing::HasSubstr("needs the summary \"sketch\""));
}

TEST_F(ProgressivePrefillTest, CountsItsWorkAndSkipsNothingAtThresholdOne) {
  const model::TinyModel tiny;
  Start(tiny);
  const Tokens prompt = Text(700);
  const Answer exact = Ask(prompt, 0, Exact(), "a");
  // In the last layer, only the last step attends.
  const auto pairs = [](int64_t tokens) { return tokens * (tokens + 1) / 2; };
  EXPECT_EQ(exact.prefill.dense_pairs,
            tiny.query_heads * (tiny.layers * pairs(700) - pairs(672)));
  EXPECT_EQ(Share(exact), 1);
  const Answer all = Ask(prompt, 0, Progressive(1), "b");
  EXPECT_EQ(Share(all), 1);
  EXPECT_LT(kernels::RelativeError(all.logits[0], exact.logits[0]), 1e-3);
  const Answer some = Ask(prompt, 0, Progressive(), "c");
  EXPECT_EQ(some.prefill.dense_pairs, exact.prefill.dense_pairs);
  EXPECT_LT(Share(some), 0.7);
}

TEST_F(ProgressivePrefillTest, WhereExactIsFasterAutoStillUsesWhatIsCached) {
  Start(model::TinyModel());
  const Tokens prompt = Text(700);
  AttentionSettings automatic = {.prefill_threshold = 0.3,
                                 .exact_prefill_blocks = 4};
  EXPECT_LT(Share(Ask(prompt, 0, automatic, "a")), 0.7);
  automatic.exact_prefill_is_faster = true;
  EXPECT_EQ(Ask(prompt, 0, automatic, "a").cached, 672);
  EXPECT_EQ(Share(Ask(prompt, 0, automatic, "b")), 1);
  EXPECT_EQ(Ask(prompt, 0, Exact(), "b").cached, 672);
  automatic.prefill = PrefillMode::kProgressive;
  EXPECT_LT(Share(Ask(prompt, 0, automatic, "c")), 0.7);
}

TEST_F(ProgressivePrefillTest, NoBitDependsOnTheStepsOrOnWhatWasCached) {
  for (const model::TinyModel& tiny :
       {model::TinyLlama3(), model::TinyGemma3()}) {
    options.max_step_tokens = 96;
    Start(tiny);
    Tokens prompt = Text(700);
    const Answer cold = Ask(prompt, 2, Progressive());
    const Answer again = Ask(prompt, 2, Progressive());
    EXPECT_EQ(again.cached, 672);
    EXPECT_EQ(again.logits, cold.logits);

    prompt[650] ^= 1;
    const Answer parted = Ask(prompt, 2, Progressive());
    EXPECT_EQ(parted.cached, 640);
    options.max_step_tokens = 160;
    Restart();
    const Answer fresh = Ask(prompt, 2, Progressive());
    EXPECT_EQ(fresh.cached, 0);
    EXPECT_EQ(fresh.logits, parted.logits);
  }
}

TEST_F(ProgressivePrefillTest, ANewQuestionReadsOnlyPartOfItsDocument) {
  AttentionSettings sparse = Sparse();
  sparse.threshold = 0.3;
  sparse.exact_prefill_blocks = 4;
  for (const char* kv_type : {"q8", "k6v4"}) {
    options.kv_type = kv_type;
    Start(model::TinyModel());
    // No block is left to compute, only the 20 tokens after the last.
    const Tokens prompt = Text(40 * 32 + 20);
    const Answer cold = Ask(prompt, 0, sparse);
    const Answer again = Ask(prompt, 0, sparse);
    EXPECT_EQ(again.cached, 40 * 32);
    EXPECT_LT(Share(again), 0.7);
    EXPECT_EQ(again.logits, cold.logits);

    AttentionSettings nearly_all = sparse, all = sparse;
    nearly_all.threshold = 0.99999;
    all.always_dense_blocks = 40;
    const Answer exact = Ask(prompt, 0, all);
    EXPECT_EQ(Share(exact), 1);
    EXPECT_EQ(again.prefill.dense_pairs, exact.prefill.dense_pairs);
    EXPECT_LT(kernels::RelativeError(Ask(prompt, 0, nearly_all).logits[0],
                                     exact.logits[0]),
              0.01);
  }
}

TEST_F(ProgressivePrefillTest, ItsBlocksServeOnlyTheSameSetting) {
  Start(model::TinyModel());
  const Tokens prompt = Text(700);
  Ask(prompt, 0, Progressive());
  EXPECT_EQ(Ask(prompt, 0, Progressive(0.31)).cached, 128);
  const Answer exact = Ask(prompt, 2, Exact());
  EXPECT_EQ(exact.cached, 128);
  EXPECT_EQ(exact.logits, Ask(prompt, 2, Exact(), "cold").logits);
}

TEST_F(ProgressivePrefillTest, ItGoesOnFromExactBlocks) {
  Start(model::TinyModel());
  const Tokens chat = Text(1000);
  const auto turn = [&](int tokens, const AttentionSettings& how) {
    return Ask({chat.begin(), chat.begin() + tokens}, 0, how).cached;
  };
  turn(400, Exact());
  EXPECT_EQ(turn(600, Progressive()), 384);
  EXPECT_EQ(turn(800, Progressive()), 576);
  EXPECT_EQ(turn(500, Exact()), 384);
  // Those on top of the shorter exact prefix are no longer found.
  EXPECT_EQ(turn(800, Progressive()), 480);
}

TEST_F(ProgressivePrefillTest, AnExactRequestDoesNotCutAColdStartsChainShort) {
  Start(model::TinyModel());
  const Tokens prompt = Text(700);
  const Answer cold = Ask(prompt, 2, Progressive());
  Ask({prompt.begin(), prompt.begin() + 400}, 0, Exact());
  const Answer again = Ask(prompt, 2, Progressive());
  EXPECT_EQ(again.cached, 672);
  EXPECT_EQ(again.logits, cold.logits);
}

TEST_F(ProgressivePrefillTest, ABlockThatTwoStepsFillIsNotShared) {
  options.max_step_tokens = 100;
  Start(model::TinyModel());
  const Tokens prompt = Text(700);
  Ask(prompt, 0, Progressive());
  EXPECT_EQ(Ask(prompt, 0, Progressive()).cached, 192);
}

TEST_F(ProgressivePrefillTest, ASmallPoolChangesNoBitAndLoadsNoSkippedBlock) {
  options.max_step_tokens = 32;
  const Tokens prompt = Text(96 * 32);
  Start(model::TinyModel());
  const Answer roomy = Ask(prompt, 0, Progressive(0.05));
  const PoolBudget budget = engine->budget();
  store.pool_bytes =
      (budget.resident.For(prompt.size()) + budget.step) * 11 / 10 + 8 * 8192;
  UnrulyIo::Install(options.cache, 1);
  Restart();
  EXPECT_EQ(Ask(prompt, 0, Progressive(0.05)).logits, roomy.logits);
  const uint64_t loads = Stats().tiers(0).misses();
  EXPECT_GT(loads, 0U);
  Restart();
  Ask(prompt, 0, Progressive(1));
  EXPECT_LT(loads, Stats().tiers(0).misses() / 2);
}

TEST_F(ProgressivePrefillTest, EachTokensLogitsAreThoseOfAPromptThatEndsThere) {
  options.max_sequences = 3;
  Start(model::TinyModel());
  const Tokens prompt = Text(20);
  const auto sequence = engine->NewSequence(Exact()).value();
  std::vector<Logits> each;
  StepInput input{
      .sequence = sequence.get(), .tokens = prompt, .logit_rows = 0};
  input.each_logits = [&](int token, std::span<const float> logits) {
    EXPECT_EQ(token, std::ssize(each));
    each.emplace_back(logits.begin(), logits.end());
  };
  PSA_ASSERT_OK(engine->Step({&input, 1}).status());
  ASSERT_EQ(each.size(), prompt.size());
  for (const int length : {1, 3, 4, 20}) {
    EXPECT_EQ(each[length - 1],
              Ask({prompt.begin(), prompt.begin() + length}, 0).logits[0]);
  }
}

}  // namespace
}  // namespace psa::worker
