// The parts of a load test that know no server and no clock.

#include <cmath>

#include "bench/load/latency.h"
#include "bench/load/rate_search.h"
#include "bench/load/trace.h"
#include "gtest/gtest.h"

namespace psa::bench {
namespace {

TEST(TraceTest, HasExponentialGapsAndMixesDatasetsEvenly) {
  constexpr int kRequests = 10000;
  const std::vector<int> sizes = {1, 50};
  const std::vector<Arrival> trace = MakeTrace(sizes, kRequests, 7);
  EXPECT_EQ(trace.front().seconds, 0);
  EXPECT_NEAR(trace.back().seconds, kRequests - 1, 1e-6);
  double long_gaps = 0, from_second = 0;
  for (int i = 1; i < kRequests; ++i) {
    const double gap = trace[i].seconds - trace[i - 1].seconds;
    ASSERT_GT(gap, 0);
    ASSERT_LT(trace[i].document, sizes[trace[i].dataset]);
    long_gaps += gap > 2 ? 1 : 0;
    from_second += trace[i].dataset;
  }
  EXPECT_NEAR(long_gaps / kRequests, std::exp(-2), 0.01);
  EXPECT_NEAR(from_second / kRequests, 0.5, 0.02);
  EXPECT_EQ(MakeTrace(sizes, kRequests, 7)[9].seconds, trace[9].seconds);
  EXPECT_NE(MakeTrace(sizes, kRequests, 8)[9].seconds, trace[9].seconds);
}

TEST(LatencyTest, CountsFromWhenARequestWasDue) {
  const LoadStats stats =
      Summarize({{.arrival = 0, .token_times = {1, 1.5}, .queue_ms = 10},
                 {.arrival = 1, .token_times = {4, 4.25, 5}, .queue_ms = 30},
                 {.token_times = {2, 99}, .status = absl::CancelledError("")}});
  EXPECT_EQ(stats.finished, 2);
  EXPECT_EQ(stats.failed, 1);
  EXPECT_DOUBLE_EQ(stats.ttft_ms.p50, 2000);
  EXPECT_DOUBLE_EQ(stats.between_tokens_ms.p50, 500);
  EXPECT_DOUBLE_EQ(stats.queue_ms.p50, 20);
  EXPECT_DOUBLE_EQ(stats.tokens_per_second, 1);
}

TEST(LatencyTest, TheSharedStepLeavesOutTimeSpentAloneOrBesidePrefill) {
  EXPECT_DOUBLE_EQ(SharedStepMs({{.token_times = {1, 3, 5, 5.5, 6}},
                                 {.token_times = {5, 5.5, 6, 6.1, 6.2, 6.3}}}),
                   500);
  EXPECT_TRUE(std::isnan(
      SharedStepMs({{.token_times = {1, 2}}, {.token_times = {3, 4}}})));
}

TEST(SloTest, NeedsTheTailTheQueueAndEveryRequest) {
  const auto [strict, relaxed] = kSlos;
  LoadStats stats{.between_tokens_ms = {.p99 = 50}, .queue_ms = {.p50 = 2000}};
  EXPECT_TRUE(strict.KeptBy(stats, 10));
  EXPECT_FALSE(strict.KeptBy(stats, 9.9));
  EXPECT_TRUE(relaxed.KeptBy(stats, 2));
  EXPECT_FALSE(relaxed.KeptBy(stats, 1.9));
  stats.failed = 1;
  EXPECT_FALSE(relaxed.KeptBy(stats, 10));
  stats.failed = 0;
  stats.queue_ms.p50 = 2001;
  EXPECT_FALSE(relaxed.KeptBy(stats, 10));
}

RateSearch SearchFor(double limit) {
  RateSearch search(1);
  for (int run = 0; run < 12 && search.Next(); ++run) {
    search.Record(*search.Next(), *search.Next() <= limit);
  }
  EXPECT_FALSE(search.Next());
  return search;
}

TEST(RateSearchTest, BracketsTheLimitWithinATenth) {
  for (const double limit : {0.13, 0.7, 1.0, 1.01, 5.5, 63.0}) {
    const RateSearch search = SearchFor(limit);
    ASSERT_TRUE(search.highest_kept() && search.lowest_failed());
    EXPECT_LE(*search.highest_kept(), limit);
    EXPECT_GT(*search.lowest_failed(), limit);
    EXPECT_LE(*search.lowest_failed(), 1.1 * *search.highest_kept());
  }
}

TEST(RateSearchTest, GivesUpFarFromWhereItBegan) {
  EXPECT_FALSE(SearchFor(0).highest_kept());
  EXPECT_EQ(SearchFor(1e9).highest_kept(), 64);
}

TEST(RateSearchTest, DistrustsASuccessAboveAFailure) {
  RateSearch search(1);
  search.Record(1, true);
  search.Record(4, true);
  search.Record(2, false);
  EXPECT_EQ(search.highest_kept(), 1);
}

}  // namespace
}  // namespace psa::bench
