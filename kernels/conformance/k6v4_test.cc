// The KV type whose keys' top bits are the sketch. Kernels may round its scales
// further, by much less than its own six and four bits lose.

#include <bit>

#include "kernels/conformance/attention_cases.h"

namespace psa::kernels {
namespace {

TEST_P(Conformance, HadamardIsSylvestersMatrixAtUnitLength) {
  constexpr int kWidth = 96, kRows = 5;
  const std::vector<float> values = inputs.Normal(kRows * kWidth);
  std::vector<float> expected(values.size());
  for (unsigned at = 0; at < values.size(); ++at) {
    for (unsigned i = 0; i < 32; ++i) {
      const float sign = std::popcount(at % 32 & i) % 2 == 0 ? 1 : -1;
      expected[at] += sign * values[at / 32 * 32 + i] / std::sqrt(32.0f);
    }
  }
  const auto turn = [](Backend& backend, const Rows& rows, float* /*other*/) {
    backend.Hadamard(rows);
  };
  EXPECT_LT(LargestDifference(subject().Apply(values, kWidth, values, turn),
                              expected),
            1e-5);
}

TEST_P(Agreement, SixBitDecodeAndPrefillAgreeAtTheirEdges) {
  for (const AttentionShape& shape : Shapes({KvType::kK6V4})) {
    for (const int length : {32, 129, 191}) {
      SCOPED_TRACE(Describe(shape) << ", length " << length);
      const Heads heads(subject(), plain(), shape,
                        inputs.Tokens(shape.layout.head_size, length));
      const std::vector<float> queries = inputs.Queries(shape);
      for (const int first_row : {0, 19}) {
        const auto [got, expected] =
            heads.Ask({.queries = queries, .first_row = first_row});
        EXPECT_LT(RelativeError(got.outputs, expected.outputs), 0.005);
        EXPECT_LT(LargestDifference(got.log_mass, expected.log_mass), 0.01);
        EXPECT_EQ(got.tokens_read, expected.tokens_read);
      }
      const std::vector<float> prompt = inputs.Queries(shape, 17);
      EXPECT_LT(RelativeError(heads.got.Prefill(prompt, 70),
                              heads.expected.Prefill(prompt, 70)),
                0.003);
    }
  }
}

TEST_P(Agreement, SixBitKeysScoreAlikeOnTopOfTheirRanking) {
  for (const AttentionShape& shape : Shapes({KvType::kK6V4})) {
    SCOPED_TRACE(Describe(shape));
    const Heads heads(
        subject(), plain(), shape,
        inputs.Tokens(shape.layout.head_size, 37 * kBlockTokens + 3));
    const std::vector<float> queries = inputs.Queries(shape);
    const Answer dense = heads.expected.Decode(queries, {});
    const Answer ranked =
        heads.got.Decode(queries, {.summary = &Sketch(), .sketch_bias = 0.5});
    EXPECT_LT(RelativeError(ranked.outputs, dense.outputs), 0.03);
    EXPECT_LT(LargestDifference(ranked.log_mass, dense.log_mass), 0.03);
  }
}

// Qwen 2.5's first layer has such keys, from its bias: some channels lie in the
// hundreds, and RoPE swings others far more widely than the rest.
TEST_P(Conformance, SixBitKeysKeepTheirScoresBesideLargeOutliers) {
  constexpr int kSize = 128, kLength = 40 * kBlockTokens;
  const AttentionShape shape{{KvType::kK6V4, kSize}, 1, 0.09};
  const TrialTokens usual = inputs.Tokens(kSize, kLength);
  TrialTokens outlying = usual;
  std::vector<float> query = inputs.Queries(shape);
  for (int token = 0; token < kLength; ++token) {
    outlying.keys[token * kSize + 3] += 200;
    outlying.keys[token * kSize + 70] += 60 * std::sin(0.1f * token);
  }
  query[70] = 0.1;
  const auto error = [&](const TrialTokens& tokens, const ReadRule& rule) {
    return RelativeError(
        TrialHead(subject(), shape, tokens, Sketch())
            .Decode(query, rule)
            .outputs,
        SoftmaxAttention(tokens, query.data(), kSize, shape.scale, 0, kLength));
  };
  // Nearly all of this is the values' four bits.
  for (const ReadRule& rule : {ReadRule(), ReadRule{&Sketch()}}) {
    EXPECT_LT(error(usual, rule), 0.13);
    EXPECT_LT(error(outlying, rule), 0.13);
  }
}

TEST_P(Agreement, SixBitProgressivePrefillPlansAndAttendsAlike) {
  constexpr int kBlocks = 12, kAll = TrialHead::kAll;
  const AttentionShape shape{{KvType::kK6V4, 96}, 2, 0.1};
  const Heads heads(subject(), plain(), shape,
                    inputs.Tokens(96, kBlocks * kBlockTokens));
  const std::vector<float> queries = inputs.Queries(shape, 2 * kBlockTokens);
  const TrialHead::Progressive far = {true, heads.got.Plan(queries, 0.8), 1};
  EXPECT_NEAR(std::ranges::count(far.mask, 1),
              std::ranges::count(heads.expected.Plan(queries, 0.8), 1), 2);
  const std::vector<float> whole = heads.got.Prefill(queries, 0, kAll, {}, far);
  EXPECT_LT(
      RelativeError(whole, heads.expected.Prefill(queries, 0, kAll, {}, far)),
      0.025);
  EXPECT_EQ(heads.got.Prefill(queries, 0, 1, {}, far), whole);
}

}  // namespace
}  // namespace psa::kernels
