#include "bench/eval/verdict.h"

#include "base/testing.h"

namespace psa::bench {
namespace {

using ::testing::HasSubstr;
using ::testing::Not;

// A row whose first `right` of `count` answers are right.
Accuracy Row(const AttentionSettings& attention, double bytes, int right,
             int count) {
  Accuracy row = {.setting = {attention},
                  .coverage = {.kv_read_fraction = bytes},
                  .score = 1.0 * right / count,
                  .prefill_tokens_per_second = 100 / bytes,
                  .decode_tokens_per_second = 10};
  for (int i = 0; i < count; ++i)
    row.answers.push_back({.score = i < right ? 1.0 : 0.0});
  return row;
}

// Dense gets every answer right, and the default `right` of them.
DatasetAccuracy Scored(int right, int count) {
  return {.mean_prompt_tokens = 16000,
          .rows = {Row({.mode = AttentionMode::kDense}, 0.5, count, count),
                   Row({}, 0.25, right, count)}};
}

TEST(VerdictTest, TrustsADefaultThatKeepsUpOnManyAnswers) {
  const DatasetAccuracy dataset = Scored(998, 1000);
  const Verdict verdict = Judge({}, dataset);
  EXPECT_THAT(verdict.lost, HasSubstr("99.8% of dense attention's score on "
                                      "1000 answers, give or take 0.3%"));
  EXPECT_THAT(verdict.gained, HasSubstr("prefills 2.00 times as fast"));
  EXPECT_THAT(verdict.gained, HasSubstr("one stream 1.00 times as fast"));
  EXPECT_EQ(verdict.advice,
            "Use the defaults. That meets the target of 98% of dense.");
  EXPECT_EQ(verdict.recommended, &dataset.rows[1]);
}

TEST(VerdictTest, FewAnswersSettleNothingEvenIfAllAgree) {
  EXPECT_THAT(Judge({}, Scored(20, 20)).advice, HasSubstr("provisional"));
  EXPECT_THAT(Judge({}, Scored(40, 42)).advice, HasSubstr("provisional"));
}

TEST(VerdictTest, TurnsToTheCheapestSettingThatAServerCanRun) {
  DatasetAccuracy dataset = Scored(900, 1000);
  EXPECT_THAT(Judge({}, dataset).advice, HasSubstr("Use --attention dense."));
  dataset.rows.push_back(Row({.threshold = 0.995}, 0.45, 1000, 1000));
  dataset.rows.push_back(Row({.threshold = 0.99}, 0.4, 990, 1000));
  dataset.rows.push_back(
      Row({.mode = AttentionMode::kScoreGap}, 0.3, 1000, 1000));
  EXPECT_EQ(Judge({}, dataset).advice,
            "Use --threshold 0.99. progressive:sketch:0.95 misses the target "
            "of 98% of dense.");
  EXPECT_EQ(Judge({.target = 0.8}, dataset).recommended, &dataset.rows[1]);
}

TEST(VerdictTest, NamesOnlyTheKindsOfTaskThatClearlySuffer) {
  DatasetAccuracy dataset = Scored(990, 1000);
  dataset.parts = {Scored(99, 100), Scored(80, 100)};
  dataset.parts[0].name = "keys";
  dataset.parts[1].name = "hops";
  const std::string lost = Judge({}, dataset).lost;
  EXPECT_THAT(lost, HasSubstr("On \"hops\" it keeps only 80.0%."));
  EXPECT_THAT(lost, Not(HasSubstr("keys")));
}

TEST(VerdictTest, SaysWhenSparsityGainsNothing) {
  DatasetAccuracy dataset = Scored(1000, 1000);
  dataset.rows[1].prefill_tokens_per_second = 201;
  EXPECT_THAT(Judge({}, dataset).advice, HasSubstr("dense is about as fast"));
}

TEST(VerdictTest, FallsBackOnKlWithoutAScore) {
  DatasetAccuracy dataset = Scored(0, 10);
  dataset.rows[0].score = 0;
  dataset.rows[1].kl = 0.001;
  dataset.rows[1].top1_agreement = 0.97;
  const Verdict verdict = Judge({}, dataset);
  EXPECT_THAT(verdict.lost, HasSubstr("97.0% of the steps"));
  EXPECT_THAT(verdict.lost, HasSubstr("0.10% less likely"));
  EXPECT_EQ(verdict.recommended, &dataset.rows[1]);
}

}  // namespace
}  // namespace psa::bench
