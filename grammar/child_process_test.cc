#include "grammar/child_process.h"

#include <unistd.h>

#include <csignal>
#include <string>

#include "base/testing.h"

namespace psa::grammar {
namespace {

using std::chrono_literals::operator""ms;
constexpr ChildLimits kAmple = {.time = 60'000ms, .memory_bytes = 1 << 30};
constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

std::string Hang() {
  while (true) pause();
}

TEST(ChildProcessTest, ReturnsMoreThanAPipeHolds) {
  const std::string large(1 << 20, 'x');
  EXPECT_EQ(RunInChild([&large] { return large + "y"; }, kAmple).value(),
            large + "y");
}

TEST(ChildProcessTest, ReportsAnErrorOrACrash) {
  EXPECT_THAT(RunInChild([] { return absl::UnknownError("why"); }, kAmple),
              FailsWith(kInvalid, "why"));
  const auto crash = [] {
    raise(SIGUSR1);
    return "";
  };
  EXPECT_THAT(RunInChild(crash, kAmple), FailsWith(kInvalid, "crash"));
}

TEST(ChildProcessTest, DoesNotBlameTheWorkIfItIsKilled) {
  const auto killed = [] {
    raise(SIGKILL);
    return "";
  };
  EXPECT_THAT(RunInChild(killed, kAmple),
              FailsWith(absl::StatusCode::kUnavailable, "killed"));
}

TEST(ChildProcessTest, EndsAChildThatPassesALimit) {
  EXPECT_THAT(
      RunInChild(Hang, {.time = 50ms, .memory_bytes = 1 << 30}),
      FailsWith(absl::StatusCode::kDeadlineExceeded, "more than 0.05 s"));
  const auto hoard = [] {
    const std::string held(256 << 20, 'x');
    return Hang() + held;
  };
  EXPECT_THAT(RunInChild(hoard, {.time = 60'000ms, .memory_bytes = 16 << 20}),
              FailsWith(kInvalid, "more than 16 MiB"));
}

TEST(ChildProcessTest, StopsOnRequest) {
  EXPECT_THAT(RunInChild(Hang, kAmple, [] { return false; }),
              FailsWith(absl::StatusCode::kCancelled, "nobody"));
}

}  // namespace
}  // namespace psa::grammar
