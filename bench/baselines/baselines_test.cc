#include "bench/baselines/pool_baselines.h"
#include "bench/baselines/score_gap.h"
#include "worker/engine/test_engine.h"

namespace psa::bench {
namespace {

using BaselinesTest = worker::CachingEngineTest;
using worker::Text;

TEST_F(BaselinesTest, AWideScoreGapIsDenseAndANarrowOneKeepsFewTokens) {
  options.kv_type = "q8";
  options.max_step_tokens = 1000;
  Start(model::TinyModel());
  EXPECT_FALSE(engine->NewSequence({.mode = AttentionMode::kScoreGap}).ok());
  AllowScoreGap(options);
  Restart();
  const auto parent =
      engine->NewSequence({.mode = AttentionMode::kDense}).value();
  const worker::Tokens prompt = Text(999), token = {5};
  PSA_ASSERT_OK(engine->Step({{{parent.get(), prompt}}}).status());
  const auto decode = [&](AttentionMode mode, float gap) {
    const auto fork =
        engine->Fork(*parent, {.mode = mode, .score_gap = gap}).value();
    const worker::StepOutput& output = engine
                                           ->Step({{{.sequence = fork.get(),
                                                     .tokens = token,
                                                     .decode = true,
                                                     .audit = true}}})
                                           .value()[0];
    return std::pair(worker::Logits(output.logits.begin(), output.logits.end()),
                     output.reads[0]);
  };
  const auto [dense, all] = decode(AttentionMode::kDense, 1);
  const auto [wide, wide_reads] = decode(AttentionMode::kScoreGap, 1e6);
  EXPECT_THAT(wide, testing::Pointwise(testing::FloatNear(2e-3), dense));
  // Two KV heads, whose 8-bit blocks take 70 bytes for each token.
  EXPECT_EQ(wide_reads.bytes_read, 2 * 1000 * 70);
  // Each of the two query heads of a KV head keeps its best token.
  const auto [narrow, narrow_reads] = decode(AttentionMode::kScoreGap, 1e-6);
  EXPECT_THAT(narrow_reads.bytes_read / 70, testing::AnyOf(2, 3, 4));
  EXPECT_THAT(narrow_reads.true_mass, testing::Each(testing::Lt(1)));
  EXPECT_NE(narrow, wide);
}

TEST_F(BaselinesTest, ThePoolsBaselinesChangeNoBitAndShareSlotsEqually) {
  Start(model::TinyModel());
  const worker::Tokens prompt = Text(1100);
  const Answer roomy = Ask(prompt, 30);
  const worker::PoolBudget budget = engine->budget();
  store.pool_bytes = budget.resident.For(1130) + budget.step + 48 * 4096;
  UsePoolPerLayer(2, options.cache);
  UseBlockingLoads(options.cache);
  Restart();
  EXPECT_EQ(Ask(prompt, 30).logits, roomy.logits);
  EXPECT_GT(Stats().tiers(0).misses(), 0U);
  v1::CacheCommand command;
  command.mutable_layers();
  const v1::CacheReport report = engine->Administer(command);
  EXPECT_NEAR(report.layers(0).resident_bytes(),
              report.layers(1).resident_bytes(), 4096);
}

}  // namespace
}  // namespace psa::bench
