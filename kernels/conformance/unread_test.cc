// What decode makes of the rows that it does not read.

#include "kernels/conformance/attention_cases.h"

namespace psa::kernels {
namespace {

// The first block holds 95% of the mass and has values of 0. All other keys are
// alike, so the sketch is exact. Only the blocks that rank last have a value.
TEST_P(Conformance, EachUnreadBlockIsAddedBackWithItsOwnMeanValue) {
  constexpr int kSize = 64, kBlocks = 101, kLength = kBlocks * kBlockTokens;
  TrialTokens tokens = {std::vector<float>(kLength * kSize),
                        std::vector<float>(kLength * kSize)};
  for (int token = 0; token < kLength; ++token) {
    const int block = token / kBlockTokens;
    tokens.keys[token * kSize] = block == 0 ? 7.5 : 0;
    if (block >= 50 && block < 100)
      tokens.values[token * kSize + block - 50] = 2 * (token % 2);
  }
  std::vector<float> query(kSize);
  query[0] = 1;
  const double exact = 1 / (100 + std::exp(7.5));
  for (const KvType type : kKvTypes) {
    const TrialHead head(subject(), {{type, kSize}}, tokens, Sketch());
    ReadRule rule = {.summary = &Sketch(), .threshold = 0.96};
    const Answer without = head.Decode(query, rule);
    rule.unread_weight = 1;
    const Answer with = head.Decode(query, rule);
    for (int c = 0; c < kSize; ++c) {
      EXPECT_NEAR(without.outputs[c], 0, 0.001 * exact);
      EXPECT_NEAR(with.outputs[c], c < 50 ? exact : 0, 0.04 * exact)
          << InfoOf(type).name << ", channel " << c;
    }
  }
}

TEST_P(Agreement, AddsTheUnreadMassBackAlike) {
  for (const AttentionShape& shape : Shapes({KvType::kF16})) {
    SCOPED_TRACE(Describe(shape));
    const Heads heads(subject(), plain(), shape,
                      inputs.Tokens(shape.layout.head_size, 1203));
    const std::vector<float> queries = inputs.Queries(shape);
    // The limit makes both stop at the same block.
    ReadRule rule = {.summary = &Sketch(), .max_blocks = 2, .sketch_bias = 0.5};
    const Answer without = heads.expected.Decode(queries, rule);
    rule.unread_weight = 0.7;
    const auto [got, expected] = heads.Ask({nullptr, queries, rule});
    EXPECT_LT(LargestDifference(got.outputs, expected.outputs),
              0.02 * LargestDifference(without.outputs, expected.outputs));
  }
}

// One row in 32 is heavy. The light ones hold 30% of the mass, so a threshold
// of 0.95 needs nearly all, though their random values average out.
TEST_P(Conformance, ABoundOnTheErrorSkipsTheRowsThatAverageOut) {
  constexpr int kSize = 64, kBlocks = 200, kLength = kBlocks * kBlockTokens;
  TrialTokens tokens = {std::vector<float>(kLength * kSize),
                        inputs.Normal(kLength * kSize)};
  for (int token = 5; token < kLength; token += kBlockTokens)
    tokens.keys[token * kSize] = 4.25;
  std::vector<float> query(kSize);
  query[0] = 1;
  const TrialHead head(subject(), {{KvType::kF16, kSize}}, tokens, Sketch());
  ReadRule by_weight = BoundingError(0), by_error = BoundingError(0.006);
  by_weight.unread_weight = by_error.unread_weight = 1;
  const Answer got = head.Decode(query, by_error);
  if (!GetParam().skips_rows) {
    EXPECT_EQ(got.outputs, head.Decode(query, by_weight).outputs);
    return;
  }
  EXPECT_GT(head.Decode(query, by_weight).tokens_read, 0.9 * kLength);
  EXPECT_LT(got.tokens_read, 0.06 * kLength);
  EXPECT_NEAR(got.estimated_share, 0.7, 0.02);
  const std::vector<float> exact =
      SoftmaxAttention(tokens, query.data(), kSize, 1, 0, kLength);
  double squares = 0;
  for (int c = 0; c < kSize; ++c)
    squares += std::pow(got.outputs[c] - exact[c], 2) / kSize;
  EXPECT_LT(std::sqrt(squares), 0.006);
}

// The keys are random in every channel, but the query weighs only the second
// and the fourth group. A heavy row must be found in either.
TEST_P(Conformance, HalfASketchKeepsTheChannelsThatMatterToTheQuery) {
  if (!GetParam().skips_rows) GTEST_SKIP() << "it scores every channel";
  constexpr int kSize = 64, kBlocks = 100, kLength = kBlocks * kBlockTokens;
  TrialTokens tokens = {inputs.Normal(kLength * kSize),
                        inputs.Normal(kLength * kSize)};
  std::vector<float> query(kSize, 0.01f);
  query[20] = query[50] = 0.5f;
  tokens.keys[1000 * kSize + 20] = tokens.keys[2000 * kSize + 50] = 20;
  const TrialHead head(subject(), {{KvType::kF16, kSize}}, tokens, Sketch());
  ReadRule rule = BoundingError(0.005);
  rule.unread_weight = 1;
  rule.scores_half_sketch = true;
  const Answer got = head.Decode(query, rule);
  EXPECT_LT(got.tokens_read, 0.06 * kLength);
  EXPECT_LT(RelativeError(got.outputs, SoftmaxAttention(tokens, query.data(),
                                                        kSize, 1, 0, kLength)),
            0.02);
}

TEST_P(Agreement, EstimatesFromHalfASketchAlike) {
  if (!GetParam().skips_rows) GTEST_SKIP() << "it scores every channel";
  for (const AttentionShape& shape : Shapes({KvType::kQ8})) {
    SCOPED_TRACE(Describe(shape));
    const Heads heads(subject(), plain(), shape,
                      inputs.Tokens(shape.layout.head_size, 1203));
    // The limit makes both stop at the same block.
    const auto [got, expected] =
        heads.Ask({.queries = inputs.Queries(shape),
                   .rule = {.summary = &Sketch(),
                            .max_blocks = 2,
                            .scores_half_sketch = true}});
    EXPECT_NEAR(got.estimated_share, expected.estimated_share,
                0.03 * expected.estimated_share);
  }
}

TEST_P(Agreement, StopsByTheErrorAlike) {
  if (!GetParam().skips_rows) GTEST_SKIP() << "it goes by the threshold";
  for (const AttentionShape& shape : Shapes({KvType::kK6V4})) {
    SCOPED_TRACE(Describe(shape));
    const Heads heads(
        subject(), plain(), shape,
        inputs.Tokens(shape.layout.head_size, 70 * kBlockTokens + 3));
    const auto [got, expected] = heads.Ask(
        {.queries = inputs.Queries(shape), .rule = BoundingError(0.01)});
    // Rounded scores can move the cut by a step, or the stop by a microbatch.
    EXPECT_NEAR(got.tokens_read, expected.tokens_read,
                kMicrobatchBlocks * kBlockTokens);
    EXPECT_GT(got.rows_skipped, 0);
    EXPECT_LT(RelativeError(got.outputs, expected.outputs), 0.08);
  }
}

}  // namespace
}  // namespace psa::kernels
