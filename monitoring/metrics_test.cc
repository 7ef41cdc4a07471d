#include "monitoring/metrics.h"

#include <sys/socket.h>

#include "absl/strings/str_cat.h"
#include "base/net/abstract_socket.h"
#include "base/testing.h"
#include "monitoring/metrics_socket.h"

namespace psa::monitoring {
namespace {

using ::testing::HasSubstr;

std::string StepsOf(const std::string& worker, double steps) {
  Metrics metrics(Labels{{"worker", worker}});
  metrics.GetCounter("steps_total", "Steps.").Add(steps);
  metrics.GetGauge("busy", "Busy.").Set(1);
  return metrics.Text();
}

std::string SocketName(absl::string_view suffix) {
  return absl::StrCat("psa-metrics-test-", getpid(), suffix);
}

TEST(MetricsTest, TheSameNameAndLabelsGiveTheSameSeries) {
  Metrics metrics;
  metrics.GetCounter("errors_total", "Errors.", {{"cause", "a\"b"}}).Add();
  metrics.GetCounter("errors_total", "Errors.", {{"cause", "a\"b"}}).Add(2);
  EXPECT_THAT(metrics.Text(), HasSubstr("errors_total{cause=\"a\\\"b\"} 3\n"));
}

TEST(MetricsTest, BucketsAreCumulative) {
  Metrics metrics;
  const Histogram wait = metrics.GetHistogram("wait", "Wait.", {0.035, 1});
  wait.Observe(0.035);
  wait.Observe(0.5);
  EXPECT_THAT(metrics.Text(), HasSubstr("wait_bucket{le=\"0.035\"} 1\n"
                                        "wait_bucket{le=\"1\"} 2\n"));
}

TEST(MetricsTest, MergingKeepsEachFamilyTogether) {
  EXPECT_EQ(MergeMetrics({StepsOf("0", 5), "", StepsOf("1", 7)}),
            "# HELP busy Busy.\n"
            "# TYPE busy gauge\n"
            "busy{worker=\"0\"} 1\n"
            "busy{worker=\"1\"} 1\n"
            "# HELP steps_total Steps.\n"
            "# TYPE steps_total counter\n"
            "steps_total{worker=\"0\"} 5\n"
            "steps_total{worker=\"1\"} 7\n");
}

TEST(MetricsSocketTest, GatheringLeavesOutTheDeadAndTheSilent) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto live,
      MetricsSocket::Open(SocketName("live"), [] { return StepsOf("1", 7); }));
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto silent,
      ListenOnAbstractSocket(SocketName("silent"), SOCK_STREAM));
  EXPECT_EQ(
      GatherMetrics(StepsOf("0", 5), {SocketName("dead"), SocketName("silent"),
                                      SocketName("live")}),
      MergeMetrics({StepsOf("0", 5), StepsOf("1", 7)}));
}

}  // namespace
}  // namespace psa::monitoring
