#include "kernels/read_plan.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>

#include "gtest/gtest.h"

namespace psa::kernels {
namespace {

// [query head][block], not as logarithms.
using Masses = std::vector<std::vector<double>>;

// Reads blocks whose true masses are `truth`, ranked by `scores`, to the stop.
ReadPlan ReadAll(const ReadRule& rule, const Masses& scores,
                 const Masses& truth, double open = 0) {
  std::vector<float> log_scores;
  for (const auto& head : scores) {
    for (const double score : head) log_scores.push_back(std::log(score));
  }
  ReadPlan plan;
  plan.Start(rule, truth[0].size(), log_scores,
             std::vector<float>(truth.size(), std::log(open)));
  std::vector<double> read(truth.size(), open);
  while (!plan.done()) {
    const int count = std::min(kMicrobatchBlocks, plan.BlocksWanted());
    std::vector<float> log_read, log_lightest;
    for (size_t h = 0; h < truth.size(); ++h) {
      double lightest = INFINITY;
      for (const int block : plan.order().subspan(plan.blocks_read(), count)) {
        read[h] += truth[h][block];
        lightest = std::min(lightest, truth[h][block]);
      }
      log_read.push_back(std::log(read[h]));
      log_lightest.push_back(std::log(lightest));
    }
    if (plan.Advance()) plan.Test(log_read, log_lightest);
  }
  return plan;
}

std::vector<int> Order(const ReadPlan& plan) {
  return {plan.order().begin(), plan.order().end()};
}

// Worked by hand. In rank order, with read / (read + lightest * blocks left):
//   100 40 30 10   180 / (180 + 10 * 12)  = 0.6
//     8  6  4  2   200 / (200 + 2 * 8)    = 0.9259
//     3  1  1  1   206 / (206 + 1 * 4)    = 0.9810
//    four of 0.5   all
Masses WorkedExample() {
  return {{100, 0.5, 8, 1, 30, 0.5, 3, 6, 1, 10, 0.5, 4, 1, 2, 0.5, 40}};
}
// The same, with the block of 3 ranked behind the block of 2.
Masses WorkedScores() {
  Masses scores = WorkedExample();
  scores[0][6] = 1.5;
  return scores;
}

TEST(ReadPlan, AlgorithmOneStopsWhereTheWorkedExampleSays) {
  const struct {
    double threshold;
    int blocks;
    double share;
  } stops[] = {{0.59, 4, 0.6},          {0.61, 8, 200.0 / 216},
               {0.925, 8, 200.0 / 216}, {0.927, 12, 206.0 / 210},
               {0.98, 12, 206.0 / 210}, {0.982, 16, 1}};
  for (const auto& stop : stops) {
    const ReadPlan plan = ReadAll({FindSummary("cuboid-mean"), stop.threshold},
                                  WorkedScores(), WorkedExample());
    EXPECT_EQ(plan.blocks_read(), stop.blocks) << stop.threshold;
    EXPECT_NEAR(plan.EstimatedShare(), stop.share, 1e-6) << stop.threshold;
  }
}

TEST(ReadPlan, AlgorithmOneRemembersTheLightestBlockOfEarlierMicrobatches) {
  Masses truth = WorkedExample();
  truth[0][15] =
      1;  // 141 / (141 + 12) = 0.9216, then 161 / (161 + 1 * 8) = 0.9527
  EXPECT_EQ(ReadAll({FindSummary("cuboid-mean"), 0.95}, WorkedScores(), truth)
                .blocks_read(),
            8);
}

TEST(ReadPlan, TheSketchRuleWeighsTrueReadMassAgainstEstimatedUnreadMass) {
  // After 8 blocks: (200 + 20 open) / (220 + 1.5 + 3 * 1 + 4 * 0.5).
  const ReadPlan plan = ReadAll({FindSummary("sketch"), 0.97}, WorkedScores(),
                                WorkedExample(), 20);
  EXPECT_EQ(plan.blocks_read(), 8);
  EXPECT_NEAR(plan.EstimatedShare(), 220 / 226.5, 1e-6);
}

TEST(ReadPlan, RanksByTheLargestShareOfAnyHeadAfterTheFirstAndNewest) {
  // Head 1's masses are small, but block 3 is most of them.
  const Masses masses = {{1, 500, 300, 1, 200, 1},
                         {.01, .01, .01, .9, .01, .01}};
  EXPECT_EQ(Order(ReadAll({FindSummary("sketch"), 0.9}, masses, masses)),
            (std::vector{0, 5, 3, 1, 2, 4}));
}

TEST(ReadPlan, WithoutASummaryReadsTheSinkThenFromTheNewestBack) {
  const ReadPlan plan = ReadAll({.max_blocks = 3}, {}, {{1, 1, 1, 1, 1}});
  EXPECT_EQ(Order(plan), (std::vector{0, 4, 3, 2, 1}));
  EXPECT_EQ(plan.blocks_read(), 3);
}

TEST(ReadPlan, TopKMayStopInsideAMicrobatch) {
  const ReadPlan plan =
      ReadAll({.summary = FindSummary("sketch"), .max_blocks = 6},
              WorkedExample(), WorkedExample());
  EXPECT_EQ(plan.blocks_read(), 6);
  EXPECT_NEAR(plan.EstimatedShare(), 194.0 / 208, 1e-6);
}

TEST(ReadPlan, ThresholdOneReadsEvenBlocksTooLightToRound) {
  Masses masses = {std::vector<double>(21, 1e-30)};
  masses[0][0] = 1e30;
  EXPECT_EQ(ReadAll({FindSummary("sketch"), 1}, masses, masses).blocks_read(),
            21);
}

class RowOfferTest : public testing::Test {
 protected:
  // The first microbatch holds 960 of 1,000, and 40 more blocks hold 1 each.
  RowOffer Offer(ReadRule rule) {
    std::vector<float> scores(44, 0);
    scores[0] = scores[43] = scores[1] = scores[2] = std::log(240.0f);
    // Each block is taken to have 16 equal rows.
    std::vector<float> squares = scores;
    for (float& square : squares) square = 2 * square - std::log(16.0f);
    plan.Start(rule, 44, scores, {{-INFINITY}}, squares);
    EXPECT_TRUE(plan.OfferRows().blocks.empty());
    EXPECT_TRUE(Read(960));
    return plan.OfferRows();
  }
  // As if `used` of the allowance were spread evenly over the blocks.
  static SkippedRows Skipping(const RowOffer& offer, float used) {
    const size_t blocks = offer.blocks.size();
    return {{used}, std::vector<float>(blocks, used / blocks)};
  }
  // Returns whether the rule was tested.
  bool Read(float mass) {
    if (!plan.Advance()) return false;
    plan.Test({{std::log(mass)}}, {{0}});
    return true;
  }

  ReadRule rule = {.summary = FindSummary("sketch"),
                   .threshold = 0.98,
                   .may_skip_rows = true};
  ReadPlan plan;
};

TEST_F(RowOfferTest, LeavesBlocksAndRowsTogetherWithinTheThreshold) {
  const RowOffer offer = Offer(rule);
  const int unread = 40 - std::ssize(offer.blocks);
  EXPECT_GT(unread, 0);
  EXPECT_EQ(offer.blocks[0], plan.order()[4]);
  EXPECT_GT(std::exp(offer.allowances[0]), 1);
  EXPECT_LT(unread + std::exp(offer.allowances[0]), 20);

  const float skipped = std::exp(offer.allowances[0]);
  plan.TakeOffer(offer, Skipping(offer, 1));
  while (plan.blocks_read() < 40 - unread) {
    EXPECT_EQ(plan.BlocksWanted(), 44 - unread - plan.blocks_read());
    EXPECT_FALSE(Read(1e9));
  }
  EXPECT_TRUE(Read(1000 - unread - skipped));
  EXPECT_TRUE(plan.done());
  EXPECT_GE(plan.EstimatedShare(), 0.98);
  EXPECT_LT(plan.EstimatedShare(), (1000 - unread - skipped) / 1000);
}

TEST_F(RowOfferTest, SkippedRowsStayUnreadWhenAllBlocksAreRead) {
  const RowOffer offer = Offer(rule);
  plan.TakeOffer(offer, Skipping(offer, 100));
  while (!plan.done()) Read(990);
  EXPECT_EQ(plan.blocks_read(), 44);
  EXPECT_LT(plan.EstimatedShare(), 0.9);
}

TEST_F(RowOfferTest, AddsBackTheUnreadBlocksAndTheSkippedRowsOnly) {
  rule.unread_weight = 0.5;
  const RowOffer offer = Offer(rule);
  const int offered = std::ssize(offer.blocks);
  const float skipped = std::exp(offer.allowances[0]) / offered;
  plan.TakeOffer(offer, Skipping(offer, 1));
  while (!plan.done()) Read(980);
  ASSERT_EQ(plan.blocks_read(), 4 + offered);
  const std::span<const float> shares = plan.AddedShares();
  for (int rank = 0; rank < 44; ++rank) {
    const float unread = rank < 4 ? 0 : rank < 4 + offered ? skipped : 1;
    EXPECT_NEAR(shares[plan.order()[rank]], 0.5 * unread / 980, 1e-7) << rank;
  }
}

TEST_F(RowOfferTest, ABoundOnTheErrorLetsManyLightRowsGoUnread) {
  // The 640 light rows hold 4% of the mass, but the root of their squares is
  // 0.16% of it.
  rule.max_error = 0.002;
  EXPECT_TRUE(Offer(rule).blocks.empty());
  EXPECT_TRUE(plan.done());
  EXPECT_NEAR(plan.EstimatedShare(), 0.96, 1e-4);

  rule.max_error = 0.001;
  const RowOffer offer = Offer(rule);
  EXPECT_TRUE(offer.by_squares);
  const double of_blocks = (40 - std::ssize(offer.blocks)) / 16.0;
  const double of_rows = std::exp(2 * offer.allowances[0]);
  EXPECT_GT(of_blocks, 0);
  EXPECT_GT(of_rows, 0.25);
  EXPECT_LT(of_blocks + of_rows, 1);
}

TEST_F(RowOfferTest, NeedsASketchAndLeave) {
  EXPECT_TRUE(Offer({rule.summary, 0.98}).blocks.empty());
  rule.summary = FindSummary("mean");
  EXPECT_TRUE(Offer(rule).blocks.empty());
}

TEST(ReadPlan, WithTrueEstimatesStopsAtTheFirstMicrobatchThatCoversEveryHead) {
  std::mt19937 random(1);
  std::lognormal_distribution<double> mass(0, 3);
  for (int trial = 0; trial < 300; ++trial) {
    const int blocks = 1 + random() % 300;
    Masses masses(1 + random() % 4, std::vector<double>(blocks));
    for (auto& head : masses)
      std::ranges::generate(head, [&] { return mass(random); });
    const ReadPlan plan =
        ReadAll({FindSummary("sketch"), 0.95}, masses, masses);
    const auto least_share = [&](int count) {
      double least = 1;
      for (const auto& head : masses) {
        double read = 0;
        for (const int block : plan.order().first(count)) read += head[block];
        least = std::min(least, read / std::reduce(head.begin(), head.end()));
      }
      return least;
    };
    std::vector<int> sorted = Order(plan);
    std::ranges::sort(sorted);
    for (int i = 0; i < blocks; ++i) ASSERT_EQ(sorted[i], i);
    EXPECT_GE(least_share(plan.blocks_read()), 0.95 - 1e-5);
    EXPECT_LT(least_share((plan.blocks_read() - 1) / kMicrobatchBlocks *
                          kMicrobatchBlocks),
              0.95 + 1e-5);
  }
}

}  // namespace
}  // namespace psa::kernels
