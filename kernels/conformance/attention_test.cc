#include <algorithm>
#include <cmath>
#include <iterator>

#include "kernels/conformance/attention_cases.h"

namespace psa::kernels {
namespace {

TEST_P(Agreement, BlocksAndSummariesHaveTheSameBitsHoweverTheyAreAppended) {
  for (const AttentionShape& shape :
       Shapes({std::begin(kKvTypes), std::end(kKvTypes)})) {
    TrialTokens tokens = inputs.Tokens(shape.layout.head_size, 101);
    tokens.keys[7] = tokens.values[9] = 1e9;
    for (int token = 0; token < 101; ++token)
      tokens.keys[token * shape.layout.head_size] = 3;
    for (const std::string& name : SummaryNames()) {
      const Summary& summary = *FindSummary(name);
      const auto expected =
          TrialHead(plain(), shape, tokens, summary).SealedBits();
      for (const int chunk : {13, 45, 101}) {
        EXPECT_TRUE(
            TrialHead(subject(), shape, tokens, summary, chunk).SealedBits() ==
            expected)
            << Describe(shape) << ", " << name << ", chunks of " << chunk;
      }
    }
  }
}

TEST_P(Agreement, BuildsASummaryThatItHasNeverHeardOf) {
  const Summary first_key = {"first-key", SummaryForm::kPoint,
                             [](const float* keys, int size, Half* summary) {
                               std::transform(keys, keys + size, summary,
                                              FloatToHalf);
                             }};
  for (const KvType type : {KvType::kQ8, KvType::kK6V4}) {
    const Heads heads(subject(), plain(), {{type, 64}}, inputs.Tokens(64, 70),
                      first_key);
    EXPECT_EQ(heads.got.SealedBits(), heads.expected.SealedBits());
  }
}

TEST_P(Agreement, PrefillAgreesAtBlockTileAndWindowEdges) {
  const struct {
    int length, tokens, window;
  } cases[] = {{1, 1, 0},     {32, 32, 0},   {33, 1, 0},  {65, 17, 0},
               {130, 130, 0}, {200, 49, 64}, {161, 70, 5}};
  for (const AttentionShape& shape : Shapes()) {
    for (const auto& [length, tokens, window] : cases) {
      const Heads heads(subject(), plain(), shape,
                        inputs.Tokens(shape.layout.head_size, length));
      const std::vector<float> queries = inputs.Queries(shape, tokens);
      EXPECT_LT(LargestDifference(heads.got.Prefill(queries, window),
                                  heads.expected.Prefill(queries, window)),
                tolerance().prefill)
          << Describe(shape) << ", length " << length;
    }
  }
}

TEST_P(Conformance, PrefillAndDecodeAreSoftmaxAttention) {
  constexpr int kSize = 64, kGroup = 3, kLength = 101, kQueries = 40;
  const TrialTokens tokens = inputs.Tokens(kSize, kLength);
  // What is left is the rounding of the stored keys and values.
  for (const auto& [type, rounding] :
       {std::pair(KvType::kF16, 0.003), {KvType::kQ8, 0.02}}) {
    const AttentionShape shape{{type, kSize}, kGroup, 0.125};
    const TrialHead head(subject(), shape, tokens, Sketch());
    const std::vector<float> queries = inputs.Queries(shape, kQueries);
    for (const int window : {50, 0}) {
      std::vector<float> expected;
      for (int i = 0; i < kQueries * kGroup; ++i) {
        const int end = kLength - kQueries + 1 + i / kGroup;
        std::ranges::copy(
            SoftmaxAttention(tokens, &queries[i * kSize], kSize, shape.scale,
                             window > 0 ? end - window : 0, end),
            std::back_inserter(expected));
      }
      EXPECT_LT(RelativeError(head.Prefill(queries, window), expected),
                rounding);
      if (window > 0) continue;
      EXPECT_LT(
          RelativeError(
              head.Decode(std::span(queries).last(kGroup * kSize), {}).outputs,
              std::span(expected).last(kGroup * kSize)),
          rounding);
    }
  }
}

TEST_P(Conformance, CuttingAPrefillIntoPiecesChangesNoBit) {
  const AttentionShape shape{{KvType::kF16, 64}, 3, 0.125};
  const TrialHead head(subject(), shape, inputs.Tokens(64, 301), Sketch());
  const std::vector<float> queries = inputs.Queries(shape, 150);
  for (const int window : {0, 5, 100}) {
    EXPECT_EQ(head.Prefill(queries, window, kPrefillSpanBlocks),
              head.Prefill(queries, window));
  }
}

TEST_P(Agreement, DenseDecodeAgreesAtBlockAndMicrobatchEdges) {
  for (const AttentionShape& shape : Shapes()) {
    for (const int length : {1, 31, 32, 33, 128, 129, 191}) {
      SCOPED_TRACE(Describe(shape) << ", length " << length);
      const Heads heads(subject(), plain(), shape,
                        inputs.Tokens(shape.layout.head_size, length));
      const std::vector<float> queries = inputs.Queries(shape);
      for (const int first_row : {0, std::min(19, length - 1)}) {
        heads.ExpectAgreement({.queries = queries, .first_row = first_row},
                              tolerance().decode);
      }
    }
  }
}

TEST_P(Agreement, ThePapersRuleAndTopKAgreeForEachSummary) {
  for (const AttentionShape& shape : Shapes()) {
    for (const char* name : {"cuboid-mean", "mean"}) {
      SCOPED_TRACE(Describe(shape) << ", " << name);
      const Summary* const summary = FindSummary(name);
      const Heads heads(
          subject(), plain(), shape,
          inputs.Tokens(shape.layout.head_size, 33 * kBlockTokens + 5),
          *summary);
      const std::vector<float> queries = inputs.Queries(shape);
      for (const ReadRule& rule : {ReadRule{summary, 0.9},
                                   {.summary = summary, .max_blocks = 7},
                                   {.max_blocks = 5}}) {
        heads.ExpectAgreement({.queries = queries, .rule = rule},
                              tolerance().decode);
      }
    }
  }
}

TEST_P(Agreement, RanksOneOrTwoOrThreeBlocks) {
  const AttentionShape shape{{KvType::kF16, 32}, 2, 0.2};
  for (const int length : {5, 32, 64, 101}) {
    const Heads heads(subject(), plain(), shape, inputs.Tokens(32, length));
    heads.ExpectAgreement(
        {.queries = inputs.Queries(shape), .rule = {&Sketch(), 0.9}},
        tolerance().decode);
  }
}

TEST_P(Agreement, TheSketchEstimatesWhatIsUnread) {
  const auto log_odds = [](const Answer& answer) {
    return std::log(1 / answer.estimated_share - 1);
  };
  for (const AttentionShape& shape : Shapes()) {
    const Heads heads(
        subject(), plain(), shape,
        inputs.Tokens(shape.layout.head_size, 21 * kBlockTokens + 3));
    // These two blocks lead whatever the scores, and end inside a microbatch.
    const auto [got, expected] =
        heads.Ask({.queries = inputs.Queries(shape),
                   .rule = {.summary = &Sketch(), .max_blocks = 2}});
    EXPECT_NEAR(log_odds(got), log_odds(expected), tolerance().sketch)
        << Describe(shape);
  }
}

TEST_P(Agreement, TheSketchRuleCoversItsThresholdAndSkipsBlocks) {
  const AttentionShape shape{{KvType::kF16, 64}, 3, 0.125};
  const Heads heads(subject(), plain(), shape,
                    inputs.Tokens(64, 300 * kBlockTokens + 3));
  for (int trial = 0; trial < 10; ++trial) {
    const std::vector<float> queries = inputs.Queries(shape);
    const Answer dense = heads.got.Decode(queries, {});
    const Answer sparse = heads.got.Decode(queries, {&Sketch(), 0.9});
    EXPECT_LT(sparse.blocks_read, 220);
    // Rounded scores can move the stop by one microbatch.
    EXPECT_NEAR(sparse.tokens_read,
                heads.expected.Decode(queries, {&Sketch(), 0.9}).tokens_read,
                kMicrobatchBlocks * kBlockTokens);
    for (int q = 0; q < shape.group; ++q)
      EXPECT_GT(std::exp(sparse.log_mass[q] - dense.log_mass[q]), 0.89);
    const Answer all = heads.got.Decode(queries, {&Sketch(), 1});
    EXPECT_LT(LargestDifference(all.outputs, dense.outputs), 1e-5);
  }
}

// A bias on the keys can put every score in the thousands.
TEST_P(Conformance, StopsAndStaysFiniteWhenAllScoresAreHuge) {
  const AttentionShape shape{{KvType::kF16, 64}, 1, 0.125};
  TrialTokens tokens = inputs.Tokens(64, 200 * kBlockTokens + 3);
  for (size_t at = 0; at < tokens.keys.size(); at += 64) tokens.keys[at] = 512;
  const TrialHead head(subject(), shape, tokens, Sketch());
  for (int trial = 0; trial < 10; ++trial) {
    std::vector<float> queries = inputs.Queries(shape);
    queries[0] = 384;
    const Answer answer = head.Decode(queries, {&Sketch(), 0.9});
    EXPECT_GE(answer.estimated_share, 0.89);
    for (const float output : answer.outputs)
      ASSERT_TRUE(std::isfinite(output));
  }
}

TEST_P(Agreement, SkippingRowsKeepsTheThresholdWithFewerTokens) {
  for (const AttentionShape& shape : Shapes()) {
    SCOPED_TRACE(Describe(shape));
    const Heads heads(
        subject(), plain(), shape,
        inputs.Tokens(shape.layout.head_size, 70 * kBlockTokens + 3));
    // Sharp enough for a block's rows to differ, and alike, as a group's are.
    std::vector<float> queries = inputs.Queries(shape);
    for (size_t i = queries.size(); i-- > 0;)
      queries[i] = 0.3f * queries[i] + queries[i % shape.layout.head_size];
    const Answer dense = heads.got.Decode(queries, {});
    const Answer blocks = heads.got.Decode(queries, {&Sketch(), 0.95});
    const auto [got, expected] =
        heads.Ask({.queries = queries, .rule = SkippingRows(0.95)});
    for (int q = 0; q < shape.group; ++q)
      EXPECT_GT(std::exp(got.log_mass[q] - dense.log_mass[q]), 0.945);
    EXPECT_GE(got.estimated_share, 0.95);
    EXPECT_EQ(got.tokens_read,
              got.blocks_read * kBlockTokens + 3 - got.rows_skipped);
    if (!GetParam().skips_rows) {
      EXPECT_EQ(got.outputs, blocks.outputs);
      continue;
    }
    EXPECT_LT(got.tokens_read, blocks.tokens_read);
    // Rounded scores can move the cut by a step, or the stop by a microbatch.
    EXPECT_NEAR(got.tokens_read, expected.tokens_read,
                kMicrobatchBlocks * kBlockTokens);
  }
}

// Each token's value is 1 in the channel of its row, so the output shows which
// rows were read and what each weighed.
TEST_P(Conformance, TheRowsThatAreReadGetTheirOwnWeightsAndValues) {
  constexpr int kSize = 64, kBlocks = 40, kLength = kBlocks * kBlockTokens;
  const auto is_heavy = [](int row) { return row % 5 == 2 || row == 31; };
  TrialTokens tokens = {std::vector<float>(kLength * kSize),
                        std::vector<float>(kLength * kSize)};
  for (int token = 0; token < kLength; ++token) {
    const int row = token % kBlockTokens;
    tokens.keys[token * kSize] = is_heavy(row) ? 9 : 0;
    tokens.values[token * kSize + row] = 1 + row;
  }
  std::vector<float> query(kSize);
  query[0] = 1;
  for (const KvType type : {KvType::kF16, KvType::kQ8}) {
    const Answer got = TrialHead(subject(), {{type, kSize}}, tokens, Sketch())
                           .Decode(query, SkippingRows(0.99));
    const int thinned = GetParam().skips_rows ? kBlocks - kMicrobatchBlocks : 0;
    EXPECT_EQ(got.rows_skipped, thinned * 25);
    const double light = (kBlocks - thinned) * std::exp(-9);
    for (int row = 0; row < kBlockTokens; ++row) {
      const double share =
          (is_heavy(row) ? kBlocks : light) / (7 * kBlocks + 25 * light);
      EXPECT_NEAR(got.outputs[row] / ((1 + row) * share), 1, 0.02) << row;
    }
  }
}

void ExpectNoBitChanges(Trial& trial, TrialInputs& inputs, KvType type) {
  const AttentionShape shape{{type, 64}, 3, 0.125};
  const Summary& box = *FindSummary("cuboid-mean");
  const TrialHead sketched(trial, shape, inputs.Tokens(64, 6403), Sketch());
  const TrialHead boxed(trial, shape, inputs.Tokens(64, 4800), box);
  const TrialHead brief(trial, shape, inputs.Tokens(64, 7), box);
  const std::vector<float> queries = inputs.Queries(shape);
  const Question questions[] = {
      {&boxed, queries, {&box, 0.999}},
      {&sketched, queries, {&Sketch(), 0.98}},
      {&brief, queries},
      {&boxed, queries},
      {&sketched, queries, {&Sketch(), 0.5}},
      {&sketched,
       queries,
       {.summary = &Sketch(), .threshold = 0.9, .unread_weight = 0.7}},
      {&sketched, queries, {.summary = &Sketch(), .max_blocks = 30}},
      {&sketched, queries, BoundingError(0.003)},
      {&sketched, queries, SkippingRows(0.95)}};
  const std::vector<Answer> together = TrialHead::Decode(questions);
  const std::vector<Answer> in_turn =
      TrialHead::Decode(questions, 3 * kMicrobatchBlocks, /*in_turn=*/true);
  for (size_t i = 0; i < together.size(); ++i) {
    const Answer alone =
        TrialHead::Decode({&questions[i], 1}, kMicrobatchBlocks)[0];
    for (const Answer* other : {&together[i], &in_turn[i]}) {
      EXPECT_EQ(other->outputs, alone.outputs) << "head " << i;
      EXPECT_EQ(other->log_mass, alone.log_mass);
      EXPECT_EQ(other->tokens_read, alone.tokens_read);
      EXPECT_EQ(other->estimated_share, alone.estimated_share);
    }
  }
}

TEST_P(Conformance, NeitherRoundsNorOtherHeadsChangeABit) {
  for (const KvType type : {KvType::kQ8, KvType::kK6V4})
    ExpectNoBitChanges(subject(), inputs, type);
}

}  // namespace
}  // namespace psa::kernels
