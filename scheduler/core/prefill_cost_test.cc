#include "scheduler/core/prefill_cost.h"

#include <cmath>

#include "gtest/gtest.h"

namespace psa::scheduler {
namespace {

using Chunk = PrefillCost::Chunk;

TEST(PrefillCostTest, LearnsARateForEachDepth) {
  PrefillCost cost;
  cost.Observe({{Chunk{0, 100}}}, 0, 0.1);
  cost.Observe({{Chunk{5000, 5100}}}, 0, 0.4);
  EXPECT_NEAR(cost.Seconds({200, 250}), 0.05, 1e-9);
  EXPECT_NEAR(cost.Seconds({4200, 4250}), 0.2, 1e-9);
  EXPECT_EQ(cost.EndWithin(4200, 9000, 0.201), 4250);
  EXPECT_EQ(cost.EndWithin(4200, 4220, 0.201), 4220);
  EXPECT_EQ(cost.EndWithin(4200, 9000, -1), 4200);
}

TEST(PrefillCostTest, GuessesOnTheSlowSideAtOtherDepths) {
  PrefillCost cost;
  cost.Observe({{Chunk{5000, 5100}}}, 0, 0.4);
  EXPECT_NEAR(cost.Seconds({0, 100}), 0.4, 1e-9);
  EXPECT_NEAR(cost.Seconds({20000, 20100}), 1.6, 1e-9);
}

TEST(PrefillCostTest, LeavesOutTheTimeOfTheDecodes) {
  PrefillCost cost;
  cost.Observe({}, 4, 0.03);
  cost.Observe({{Chunk{0, 100}}}, 4, 0.13);
  EXPECT_NEAR(cost.Seconds({0, 100}), 0.1, 1e-9);
}

TEST(PrefillCostTest, RecoversFromAStall) {
  PrefillCost cost;
  cost.Observe({{Chunk{0, 100}}}, 0, 0.1);
  cost.Observe({{Chunk{0, 100}}}, 0, 60);
  EXPECT_NEAR(cost.Seconds({0, 100}), 0.2, 1e-9);
  for (int step = 0; step < 4; ++step) cost.Observe({{Chunk{0, 100}}}, 0, 0.1);
  EXPECT_LT(cost.Seconds({0, 100}), 0.11);
}

TEST(PrefillCostTest, LearnsNothingFromAFewTokensOrAnImpossibleTime) {
  PrefillCost cost;
  cost.Observe({{Chunk{0, 2}}}, 0, 0.02);
  for (const double seconds : {0.0, -1.0, double{NAN}, double{INFINITY}})
    cost.Observe({{Chunk{0, 100}}}, 0, seconds);
  EXPECT_FALSE(cost.known());
}

}  // namespace
}  // namespace psa::scheduler
