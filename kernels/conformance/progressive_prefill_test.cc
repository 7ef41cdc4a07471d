#include <algorithm>
#include <cmath>
#include <random>
#include <tuple>

#include "kernels/conformance/conformance.h"

namespace psa::kernels {
namespace {

constexpr int kAll = TrialHead::kAll;

const Summary& Sketch() { return *FindSummary("sketch"); }

// Each run reads its own block, and a third of those before. None reads
// block 1.
std::vector<uint8_t> RandomMask(int runs, int group, int blocks) {
  std::mt19937 random(1);
  std::vector<uint8_t> entries(runs * group * blocks);
  for (int row = 0; row < runs * group; ++row) {
    const int own = blocks - runs + row / group;
    for (int block = 0; block <= own; ++block)
      entries[row * blocks + block] =
          block == own || (block != 1 && random() % 3 == 0);
  }
  return entries;
}

TEST_P(Agreement, AMaskedPrefillAgreesAndPiecesChangeNoBit) {
  constexpr int kRuns = 2, kBlocks = 7;
  for (const auto& [type, size, group] : {std::tuple(KvType::kQ8, 64, 3),
                                          {KvType::kQ8, 96, 1},
                                          {KvType::kQ8, 512, 2},
                                          {KvType::kF16, 32, 19}}) {
    SCOPED_TRACE(testing::Message() << "size " << size);
    const AttentionShape shape{{type, size}, group, 1 / std::sqrt(1.0f * size)};
    const TrialTokens tokens = inputs.Tokens(size, kBlocks * kBlockTokens);
    const TrialHead got(subject(), shape, tokens, Sketch());
    const std::vector<float> queries =
        inputs.Queries(shape, kRuns * kBlockTokens);
    const std::vector<float> sinks = inputs.Normal(group);
    const std::vector<uint8_t> mask = RandomMask(kRuns, group, kBlocks);
    const std::vector<float> expected =
        TrialHead(plain(), shape, tokens, Sketch())
            .Prefill(queries, 0, kAll, sinks, {false, mask});
    for (const bool may_round : {false, true}) {
      const std::vector<float> whole =
          got.Prefill(queries, 0, kAll, sinks, {may_round, mask});
      // 8-bit KV alone moves the outputs by about 0.01.
      EXPECT_LT(
          RelativeError(whole, expected),
          std::max(may_round ? 1e-3 : 2e-5, tolerance().relative_prefill));
      EXPECT_EQ(got.Prefill(queries, 0, 1, sinks, {may_round, mask}), whole);
    }
  }
}

TEST_P(Agreement, FarBlocksInBytesAgreeAndPiecesChangeNoBit) {
  constexpr int kRuns = 2, kBlocks = 12;
  for (const auto& [size, group] :
       {std::pair(32, 2), {96, 1}, {128, 3}, {512, 1}}) {
    SCOPED_TRACE(testing::Message() << "size " << size);
    const AttentionShape shape{
        {KvType::kQ8, size}, group, 1 / std::sqrt(1.0f * size)};
    const TrialTokens tokens = inputs.Tokens(size, kBlocks * kBlockTokens);
    const std::vector<float> queries =
        inputs.Queries(shape, kRuns * kBlockTokens);
    const TrialHead::Progressive far = {true, RandomMask(kRuns, group, kBlocks),
                                        1};
    const TrialHead got(subject(), shape, tokens, Sketch());
    const std::vector<float> whole = got.Prefill(queries, 0, kAll, {}, far);
    // Keys of 7 bits move the outputs by 0.013, and queries and weights by 0.01
    // each.
    EXPECT_LT(RelativeError(whole, TrialHead(plain(), shape, tokens, Sketch())
                                       .Prefill(queries, 0, kAll, {}, far)),
              0.025);
    EXPECT_EQ(got.Prefill(queries, 0, 1, {}, far), whole);
  }
}

TEST_P(Agreement, TheLargestBytesDoNotOverflowTheSumsOfFarBlocks) {
  const AttentionShape shape{{KvType::kQ8, 64}, 1, 0.125};
  // Every channel of a key or a value is at one end of its range.
  TrialTokens tokens;
  for (int token = 0; token < 4 * kBlockTokens; ++token) {
    const float sign = token % 4 == 0 ? -1 : 1;
    tokens.keys.insert(tokens.keys.end(), 64, sign);
    tokens.values.insert(tokens.values.end(), 64, sign * token);
  }
  const TrialHead::Progressive far = {true, {1, 1, 1, 1}, 0};
  for (const float query : {-1.0f, 0.0f, 1.0f}) {
    const std::vector<float> queries(kBlockTokens * 64, query);
    EXPECT_LT(RelativeError(TrialHead(subject(), shape, tokens, Sketch())
                                .Prefill(queries, 0, kAll, {}, far),
                            TrialHead(plain(), shape, tokens, Sketch())
                                .Prefill(queries, 0, kAll, {}, far)),
              0.025)
        << query;
  }
}

TEST_P(Conformance, AMaskedPrefillIsAttentionWithoutTheSkippedBlocks) {
  const AttentionShape shape{{KvType::kQ8, 64}, 1, 0.125};
  const TrialTokens all = inputs.Tokens(64, 4 * kBlockTokens);
  TrialTokens kept = all;
  for (std::vector<float>* rows : {&kept.keys, &kept.values}) {
    rows->erase(rows->begin() + shape.layout.elements(),
                rows->begin() + 2 * shape.layout.elements());
  }
  const std::vector<float> queries = inputs.Queries(shape, kBlockTokens);
  EXPECT_LT(
      LargestDifference(
          TrialHead(subject(), shape, all, Sketch())
              .Prefill(queries, 0, kAll, {}, {false, {1, 0, 1, 1}}),
          TrialHead(subject(), shape, kept, Sketch()).Prefill(queries, 0)),
      1e-6);
}

TEST_P(Agreement, RoundingHoldsInAWindowAndAtAnyMagnitude) {
  const AttentionShape shape{{KvType::kQ8, 128}, 2, 0.09};
  for (const float size : {1e-3f, 1.0f, 1e3f}) {
    TrialTokens tokens = inputs.Tokens(128, 5 * kBlockTokens);
    std::vector<float> queries = inputs.Queries(shape, 2 * kBlockTokens);
    for (float& key : tokens.keys) key *= size;
    for (float& value : tokens.values) value *= size;
    for (float& query : queries) query /= size;
    // A query, a block's keys and a token's value of zeros.
    std::fill_n(queries.begin(), 128, 0);
    std::fill_n(&tokens.keys[2 * shape.layout.elements()],
                shape.layout.elements(), 0);
    std::fill_n(&tokens.values[100 * 128], 128, 0);
    EXPECT_LT(
        RelativeError(
            TrialHead(subject(), shape, tokens, Sketch())
                .Prefill(queries, 50, kAll, {}, {true}),
            TrialHead(plain(), shape, tokens, Sketch()).Prefill(queries, 50)),
        std::max(1e-3, tolerance().relative_prefill))
        << size;
  }
}

TEST_P(Conformance, EachQueryHeadPlansForTheBlocksThatItsTokensWant) {
  constexpr int kSize = 64, kBlocks = 20;
  const AttentionShape shape{{KvType::kQ8, kSize}, 2, 1};
  // Key 5 of block b stands out in channel b.
  TrialTokens tokens = {inputs.Normal(kBlocks * shape.layout.elements(), 0.01),
                        inputs.Normal(kBlocks * shape.layout.elements())};
  for (int block = 0; block < kBlocks; ++block)
    tokens.keys[(block * kBlockTokens + 5) * kSize + block] = 4;
  // The first head wants block 3 and then 11, and the second block 7.
  std::vector<float> queries(kBlockTokens * 2 * kSize);
  for (int token = 0; token < kBlockTokens; ++token) {
    queries[token * 2 * kSize + (token < 28 ? 3 : 11)] = 5;
    queries[(token * 2 + 1) * kSize + 7] = 5;
  }
  const TrialHead head(subject(), shape, tokens, Sketch());
  const auto read = [&](double threshold, int query_head,
                        std::span<const float> sinks = {}) {
    const std::vector<uint8_t> mask = head.Plan(queries, threshold, sinks);
    std::vector<int> blocks;
    for (int block = 0; block < kBlocks; ++block) {
      if (mask[query_head * kBlocks + block]) blocks.push_back(block);
    }
    return blocks;
  };
  using testing::ElementsAre;
  EXPECT_THAT(read(0.97, 0), ElementsAre(0, 3, 11, 18, 19));
  EXPECT_THAT(read(0.97, 1), ElementsAre(0, 7, 18, 19));
  EXPECT_THAT(read(0.8, 0), ElementsAre(0, 3, 18, 19));
  EXPECT_THAT(read(1, 0), testing::SizeIs(kBlocks));
  // A sink that takes nearly all the weight leaves nothing worth reading.
  EXPECT_THAT(read(0.97, 1, {{0, 30}}), ElementsAre(0, 18, 19));
}

TEST_P(Agreement, PlansAgreeAndDoNotDependOnTheOtherRunsOfTheStep) {
  constexpr int kRuns = 5, kBlocks = 23;
  for (const auto& [size, group] :
       {std::pair(32, 1), {96, 3}, {128, 4}, {512, 2}}) {
    SCOPED_TRACE(testing::Message() << "size " << size);
    const AttentionShape shape{
        {KvType::kQ8, size}, group, 1 / std::sqrt(1.0f * size)};
    const TrialTokens tokens = inputs.Tokens(size, kBlocks * kBlockTokens);
    const std::vector<float> queries =
        inputs.Queries(shape, kRuns * kBlockTokens);
    const std::vector<float> sinks = inputs.Normal(group);
    const TrialHead head(subject(), shape, tokens, Sketch());
    const std::vector<uint8_t> got = head.Plan(queries, 0.8, sinks);
    const std::vector<uint8_t> expected =
        TrialHead(plain(), shape, tokens, Sketch()).Plan(queries, 0.8, sinks);
    ASSERT_EQ(got.size(), expected.size());
    // Rounding decides the close calls.
    size_t differing = 0;
    for (size_t i = 0; i < got.size(); ++i) differing += got[i] != expected[i];
    EXPECT_LT(differing, got.size() / 20);
    EXPECT_THAT(
        std::span(got).last(group * kBlocks),
        testing::ElementsAreArray(head.Plan(
            std::span(queries).last(queries.size() / kRuns), 0.8, sinks)));
  }
}

TEST_P(Conformance, APlanOfEvenAttentionReadsItsThreshold) {
  constexpr int kBlocks = 60;
  const AttentionShape shape{{KvType::kQ8, 32}, 1, 0.1};
  const std::vector<uint8_t> mask =
      TrialHead(subject(), shape, inputs.Tokens(32, kBlocks * kBlockTokens),
                Sketch())
          .Plan(std::vector<float>(kBlockTokens * 32), 0.9);
  EXPECT_GE(std::ranges::count(mask, 1), 0.9 * kBlocks);
}

}  // namespace
}  // namespace psa::kernels
