#include "worker/speculation/speculator.h"

#include <numeric>
#include <random>

#include "base/testing.h"

namespace psa::worker {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;
using Tokens = std::vector<int32_t>;

Tokens Range(int begin, int end) {
  Tokens tokens(end - begin);
  std::iota(tokens.begin(), tokens.end(), begin);
  return tokens;
}

std::unique_ptr<Drafter> Lookup(const Tokens& prompt, const Tokens& reply,
                                const Tokens& prediction = {}) {
  v1::SequenceStart start;
  start.mutable_prediction()->Add(prediction.begin(), prediction.end());
  std::unique_ptr<Drafter> drafter = Speculator(true).NewDrafter(start);
  drafter->Append(prompt, /*in_reply=*/false);
  drafter->Append(reply, /*in_reply=*/true);
  return drafter;
}

constexpr DraftTerms kFree = {.max_tokens = 3, .break_even = 0};

TEST(LookupTest, DraftsWhatFollowedTheLongestMatch) {
  EXPECT_THAT(
      Lookup({1, 2, 3, 4, 5, 6, 9, 3, 7, 1}, {2, 3})->Propose(kFree).tokens,
      ElementsAre(4, 5, 6));
  EXPECT_THAT(Lookup({1, 2, 3}, {4})->Propose(kFree).tokens, IsEmpty());
}

TEST(LookupTest, ARepetitionGoesOnPastThePresent) {
  EXPECT_THAT(Lookup({9}, {1, 2, 1})->Propose(kFree).tokens,
              ElementsAre(2, 1, 2));
}

TEST(LookupTest, APredictionIsDraftedFromItsStartAndNotPastItsEnd) {
  EXPECT_THAT(Lookup({5, 8}, {5}, {5, 6, 7})->Propose(kFree).tokens,
              ElementsAre(6, 7));
  EXPECT_THAT(Lookup({5, 8}, {5, 6, 7}, {5, 6, 7})->Propose(kFree).tokens,
              IsEmpty());
}

TEST(LookupTest, AfterAnEditItGoesOnWhereItLeftOff) {
  Tokens prompt = Range(0, 20), reply = Range(0, 12);
  prompt.insert(prompt.end(), {13, 50, 51, 52});
  reply.insert(reply.end(), {99, 13});
  EXPECT_THAT(Lookup(prompt, reply)->Propose(kFree).tokens,
              ElementsAre(14, 15, 16));
}

TEST(LookupTest, DraftsGrowWithCopyingAndStopWhereMatchesDoNotGoOn) {
  constexpr DraftTerms kTerms = {.max_tokens = 15, .break_even = 0.3};
  EXPECT_EQ(Lookup(Range(0, 200), Range(0, 100))->Propose(kTerms).tokens,
            Range(100, 115));
  EXPECT_THAT(Lookup({1, 2, 3}, {1, 2})->Propose(kTerms).tokens,
              ElementsAre(3));
  Tokens fickle;
  for (int i = 0; i < 20; ++i) fickle.insert(fickle.end(), {100 + i, 1, 2});
  EXPECT_THAT(Lookup({1, 2, 3}, fickle)->Propose(kTerms).tokens, IsEmpty());
}

TEST(RowCostTest, FindsTheShareThroughNoiseDriftAndStalls) {
  for (const double share : {0.05, 0.2, 0.6}) {
    std::mt19937 random(1);
    RowCost cost;
    for (int step = 0; step < 400; ++step) {
      const int rows = 1 + random() % 8;
      const double noise = step % 50 == 0 ? 10 : 0.95 + random() % 100 / 1000.0;
      cost.Observe(1, rows,
                   (1 + step / 100.0) * noise * (1 + share * (rows - 1)));
    }
    EXPECT_NEAR(cost.share(), share, 0.2 * share);
  }
}

TEST(SpeculatorTest, ALargeBatchLeavesNoDraftWorthItsRow) {
  const Speculator speculator(true);
  EXPECT_LT(speculator.Terms(1, 7).break_even, 0.4);
  EXPECT_GT(speculator.Terms(16, 7).break_even, 0.95);
}

TEST(SpeculatorTest, ARequestOverridesTheDefault) {
  v1::SequenceStart start;
  EXPECT_EQ(Speculator(false).NewDrafter(start), nullptr);
  start.set_speculate(v1::SPECULATION_AUTO);
  EXPECT_NE(Speculator(false).NewDrafter(start), nullptr);
  start.set_speculate(v1::SPECULATION_OFF);
  EXPECT_EQ(Speculator(true).NewDrafter(start), nullptr);
}

}  // namespace
}  // namespace psa::worker
