#include "bench/eval/accuracy.h"

#include "base/testing.h"
#include "bench/eval/accuracy_output.h"
#include "bench/eval/html_report.h"
#include "bench/eval/tally.h"

namespace psa::bench {
namespace {

using ::testing::ContainsRegex;
using ::testing::HasSubstr;
using ::testing::Not;

constexpr char kTopK[] = "topk:sketch";

Accuracy Row(const AttentionSettings& attention, double bytes, double kl,
             double top1, double score) {
  return {.setting = {attention},
          .kl = kl,
          .top1_agreement = top1,
          .coverage = {.kv_read_fraction = bytes},
          .score = score};
}

DatasetAccuracy Example() {
  const auto top = [](int blocks) {
    return AttentionSettings{.mode = AttentionMode::kTopK,
                             .top_k_blocks = blocks};
  };
  return {.rows = {Row({.mode = AttentionMode::kDense}, 1, 0, 1, 0.5),
                   Row({}, 0.3, 0.01, 0.9, 0.4),
                   Row(top(80), 0.8, 0.001, 0.99, 0.5),
                   Row(top(20), 0.2, 0.5, 0.7, 0.3),
                   Row(top(40), 0.4, 0.1, 0.8, 0.49)}};
}

TEST(AccuracyTest, HoldsATargetToTheScoreOrElseToTopTokens) {
  DatasetAccuracy dataset = Example();
  EXPECT_EQ(dataset.Cheapest(kTopK, 0.98), &dataset.rows[4]);
  EXPECT_EQ(dataset.Cheapest("progressive:sketch", 0.98), nullptr);
  for (const double no_score : {0.0, double{NAN}}) {
    dataset.rows[0].score = no_score;
    EXPECT_EQ(dataset.Cheapest(kTopK, 0.98), &dataset.rows[2]);
  }
}

TEST(AccuracyTest, PairsCasesForTheErrorOfAScore) {
  DatasetAccuracy dataset = Example();
  dataset.rows[0].answers = {{.score = 0.9}, {.score = 0.1}};
  dataset.rows[1].answers = {{.score = 0.8}, {.score = 0}};
  dataset.rows[3].answers = {{.score = 0.5}, {.score = 0.1}};
  EXPECT_NEAR(dataset.RelativeScoreError(dataset.rows[1]), 0, 1e-9);
  EXPECT_NEAR(dataset.RelativeScoreError(dataset.rows[3]), 0.2 / 0.5, 1e-9);
}

TEST(AccuracyTest, InterpolatesBytesInLogKlButNeverExtrapolates) {
  DatasetAccuracy dataset = Example();
  EXPECT_NEAR(dataset.BytesAtDefaultKl(kTopK), 0.6, 1e-9);
  for (const double outside : {0.0001, 0.9}) {
    dataset.rows[1].kl = outside;
    EXPECT_TRUE(std::isnan(dataset.BytesAtDefaultKl(kTopK)));
  }
}

TEST(AccuracyTest, SaysWhichRulesMissTheTarget) {
  const std::string text = ToText({.target = 0.98, .datasets = {Example()}});
  EXPECT_THAT(text, ContainsRegex("progressive:sketch +none of those tried"));
  EXPECT_THAT(text, ContainsRegex("topk:sketch +topk:sketch:40 +0.400 +98.0%"));
  EXPECT_THAT(text, ContainsRegex("topk:sketch +0.600 +2.00x"));
}

TEST(AccuracyTest, ThePageKeepsNamesAsTextAndPlotsOnlyNumbers) {
  DatasetAccuracy dataset = Example();
  dataset.name = "<script>";
  dataset.rows[2].kl = 0;
  const std::string page = ToHtml({.model = "<b>", .datasets = {dataset}});
  EXPECT_THAT(page, HasSubstr("&lt;script&gt;"));
  EXPECT_THAT(page, HasSubstr("topk:sketch:20: 0.5 at 0.200"));
  EXPECT_THAT(page, Not(ContainsRegex("<script|<b>|nan|inf")));
}

TEST(TallyTest, WeighsBytesBySizeAndKeepsLayersApart) {
  Tally tally;
  tally.AddStep(
      0.1, true, std::log(0.5),
      std::vector<worker::LayerReads>{{2, 0, 10, 15, 100, 1, 4, 0.9, {1, 0.5}},
                                      {5, 0, 100, 0, 100, 4, 4, 1, {1, 1}}});
  tally.AddStep(
      0.3, false, std::log(0.125),
      std::vector<worker::LayerReads>{{2, 0, 90, 5, 300, 2, 8, 0.7, {1, 0.5}},
                                      {5, 0, 300, 0, 300, 8, 8, 1, {1, 1}}});
  const Accuracy result = tally.Result({});
  EXPECT_DOUBLE_EQ(result.kl, 0.2);
  EXPECT_DOUBLE_EQ(result.top1_agreement, 0.5);
  EXPECT_DOUBLE_EQ(result.perplexity, 4);
  EXPECT_DOUBLE_EQ(result.coverage.kv_read_fraction, 0.625);
  EXPECT_DOUBLE_EQ(result.coverage.true_mass_mean, 0.875);
  EXPECT_DOUBLE_EQ(result.coverage.true_mass_p1, 0.5);
  EXPECT_TRUE(std::isnan(result.score));
  ASSERT_EQ(result.layers.size(), 2);
  EXPECT_EQ(result.layers[0].layer, 2);
  EXPECT_DOUBLE_EQ(result.layers[0].coverage.block_fraction, 0.25);
  EXPECT_DOUBLE_EQ(result.layers[0].coverage.estimated_mass, 0.8);
  EXPECT_DOUBLE_EQ(result.layers[1].coverage.true_mass_p1, 1);
}

}  // namespace
}  // namespace psa::bench
