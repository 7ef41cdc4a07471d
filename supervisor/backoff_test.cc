#include "supervisor/backoff.h"

#include "gtest/gtest.h"

namespace psa::supervisor {
namespace {

using std::chrono::milliseconds;
using std::chrono::seconds;

TEST(BackoffTest, DoublesUpToItsBoundAndForgivesALongLife) {
  Backoff backoff;
  for (const int delay : {100, 200, 400, 800, 1600, 3200, 6400, 10000, 10000})
    EXPECT_EQ(backoff.Next(seconds(29)), milliseconds(delay));
  EXPECT_EQ(backoff.Next(seconds(30)), milliseconds(100));
  EXPECT_EQ(backoff.Next(seconds(0)), milliseconds(200));
}

}  // namespace
}  // namespace psa::supervisor
