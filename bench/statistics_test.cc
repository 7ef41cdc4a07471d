#include "bench/statistics.h"

#include <cmath>

#include "gtest/gtest.h"

namespace psa::bench {
namespace {

TEST(QuantileTest, InterpolatesBetweenNeighbours) {
  EXPECT_DOUBLE_EQ(Median({4, 1, 3, 2}), 2.5);
  EXPECT_DOUBLE_EQ(Quantile({0, 100}, 0.99), 99);
  EXPECT_DOUBLE_EQ(Quantile({7, 9}, 1), 9);
  EXPECT_TRUE(std::isnan(Median({})));
}

TEST(ShareHistogramTest, RoundsQuantilesDown) {
  ShareHistogram histogram;
  EXPECT_TRUE(std::isnan(histogram.Quantile(0.01)));
  for (int i = 0; i < 980; ++i) histogram.Add(1.000001);
  for (int i = 0; i < 20; ++i) histogram.Add(0.94499);
  EXPECT_DOUBLE_EQ(histogram.Quantile(0.01), 0.9449);
  EXPECT_DOUBLE_EQ(histogram.Quantile(0.03), 1);
  EXPECT_NEAR(histogram.Mean(), 0.9989, 1e-5);
}

TEST(ShareHistogramTest, DoesNotHideNan) {
  ShareHistogram histogram;
  histogram.Add(NAN);
  EXPECT_EQ(histogram.Quantile(0.01), 0);
  EXPECT_TRUE(std::isnan(histogram.Mean()));
}

TEST(DistributionTest, DivergesFromTheFirstToTheSecond) {
  // (1/2, 1/2) and (1/4, 3/4), with logits too large to exponentiate.
  const Distribution even(std::vector<float>{100, 100});
  const Distribution skewed(std::vector<float>{-5, -5 + std::log(3.0F)});
  EXPECT_NEAR(even.DivergenceTo(skewed), 0.5 * std::log(4.0 / 3), 1e-6);
  EXPECT_NEAR(skewed.DivergenceTo(even),
              0.25 * std::log(0.5) + 0.75 * std::log(1.5), 1e-6);
  EXPECT_EQ(skewed.DivergenceTo(skewed), 0);
  EXPECT_NEAR(skewed.LogProbability(0), std::log(0.25), 1e-6);
}

}  // namespace
}  // namespace psa::bench
