#include "scheduler/core/router.h"

#include <numeric>

#include "gtest/gtest.h"

namespace psa::scheduler {
namespace {

constexpr int64_t kPlenty = 1 << 20;

// A document of `tokens`, and one more token.
Prefixes Document(int tokens, int32_t first = 0, absl::string_view salt = "") {
  std::vector<int32_t> prompt(tokens + 1);
  std::iota(prompt.begin(), prompt.end(), first);
  return HashPrefixes(salt, prompt);
}

TEST(RouterTest, KnowsTheLongestPrefixWithTheSameSalt) {
  Router router;
  router.Remember("a", kPlenty, Document(100));
  EXPECT_EQ(router.CachedTokens("a", Document(1000)), 96);
  EXPECT_EQ(router.CachedTokens("a", Document(64)), 64);
  EXPECT_EQ(router.CachedTokens("a", Document(63)), 32);
  EXPECT_EQ(router.CachedTokens("a", Document(100, /*first=*/32)), 0);
  EXPECT_EQ(router.CachedTokens("a", Document(100, 0, "salt")), 0);
  EXPECT_EQ(router.CachedTokens("b", Document(100)), 0);
  router.Forget("a");
  EXPECT_EQ(router.CachedTokens("a", Document(100)), 0);
}

TEST(RouterTest, ForgetsTheEndOfTheOldestPromptFirst) {
  Router router;
  router.Remember("a", 320, Document(128, 1));
  router.Remember("a", 320, Document(128, 2));
  router.Remember("a", 320, Document(128, 1));
  router.Remember("a", 320, Document(128, 3));
  EXPECT_EQ(router.CachedTokens("a", Document(128, 1)), 128);
  EXPECT_EQ(router.CachedTokens("a", Document(128, 2)), 64);
  EXPECT_EQ(router.CachedTokens("a", Document(128, 3)), 128);
}

TEST(RouterTest, ForgetsTheWorkerThatWasUsedLongestAgo) {
  Router router;
  for (size_t i = 0; i <= Router::kMostWorkers; ++i) {
    router.Remember(std::to_string(i), kPlenty, Document(32));
    router.Remember("0", kPlenty, Document(32));
  }
  EXPECT_EQ(router.CachedTokens("0", Document(32)), 32);
  EXPECT_EQ(router.CachedTokens("1", Document(32)), 0);
  EXPECT_EQ(router.CachedTokens("2", Document(32)), 32);
}

class ChoiceTest : public ::testing::Test {
 protected:
  void SetUp() override { router_.Remember("holder", kPlenty, Document(4096)); }

  std::string Choose(const Prefixes& prefixes, double seconds_waited = 0) {
    const std::vector candidates = {other_, holder_};
    return std::string(
        candidates[router_.Choose(prefixes, candidates, seconds_waited)].name);
  }

  Router router_;
  Router::Candidate other_ = {.name = "other"};
  Router::Candidate holder_ = {.name = "holder"};
};

TEST_F(ChoiceTest, ANewPromptGoesToTheLeastLoadedWithRoom) {
  other_.requests = 3;
  holder_.requests = 2;
  EXPECT_EQ(Choose(Document(4096, 5)), "holder");
  holder_.has_room = false;
  EXPECT_EQ(Choose(Document(4096, 5)), "other");
}

TEST_F(ChoiceTest, APrefixOutweighsLoadUpToAPoint) {
  holder_.requests = 15;
  EXPECT_EQ(Choose(Document(4096)), "holder");
  EXPECT_EQ(Choose(Document(64)), "other");
  holder_.requests = 17;
  EXPECT_EQ(Choose(Document(4096)), "other");
}

TEST_F(ChoiceTest, TheWaitForAFullHolderIsBoundedInPlacesAndInTime) {
  holder_.has_room = false;
  EXPECT_EQ(Choose(Document(4096), 2), "holder");
  EXPECT_EQ(Choose(Document(4096), 2.1), "other");
  EXPECT_EQ(Choose(Document(512)), "other");
  holder_.queued = 3;
  EXPECT_EQ(Choose(Document(4096)), "other");
  other_.has_room = false;
  EXPECT_EQ(Choose(Document(4096), 100), "holder");
}

}  // namespace
}  // namespace psa::scheduler
