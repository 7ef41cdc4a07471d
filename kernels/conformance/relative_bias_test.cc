// Attention whose scores have a bias by distance.

#include <algorithm>

#include "kernels/conformance/attention_cases.h"

namespace psa::kernels {
namespace {

constexpr char kNoBias[] = "a GPU back end takes no bias";

RowBiases BiasesOfLastToken(const RelativeBias& bias, int group, int length) {
  RowBiases biases;
  biases.Reset(*bias.table, length / kBlockTokens);
  for (int q = 0; q < group; ++q)
    biases.Add(bias.StatesOf(0, q), length % kBlockTokens - 1);
  return biases;
}

TEST_P(Agreement, PrefillsWithABiasAlike) {
  if (!subject().backend().uses_host_memory()) GTEST_SKIP() << kNoBias;
  constexpr int kRank = 3, kTokens = 83;
  const BiasTable table(inputs.Normal(kRank * 70), kRank);
  for (const AttentionShape& shape : Shapes({KvType::kQ8})) {
    SCOPED_TRACE(Describe(shape));
    const Heads heads(subject(), plain(), shape,
                      inputs.Tokens(shape.layout.head_size, 205));
    const std::vector<float> queries = inputs.Queries(shape, kTokens);
    const std::vector<float> states =
        inputs.Normal(kTokens * shape.group * kRank);
    const TrialHead::Progressive with = {
        .bias = {&table, states.data(), shape.group * kRank}};
    for (const int window : {0, 70}) {
      const auto got =
          heads.got.Prefill(queries, window, TrialHead::kAll, {}, with);
      EXPECT_LT(LargestDifference(
                    got, heads.expected.Prefill(queries, window,
                                                TrialHead::kAll, {}, with)),
                tolerance().prefill);
      EXPECT_EQ(
          heads.got.Prefill(queries, window, kPrefillSpanBlocks, {}, with),
          got);
    }
  }
}

// The reference's prefill reads the table itself, and its decode does not.
TEST_P(Agreement, DecodesWithABiasAsItPrefills) {
  if (!subject().backend().uses_host_memory()) GTEST_SKIP() << kNoBias;
  constexpr int kRank = 3;
  const BiasTable table(inputs.Normal(kRank * 96), kRank);
  for (const AttentionShape& shape : Shapes()) {
    for (const int length : {5, 192, 223}) {
      SCOPED_TRACE(Describe(shape) << ", length " << length);
      const Heads heads(subject(), plain(), shape,
                        inputs.Tokens(shape.layout.head_size, length));
      const std::vector<float> queries = inputs.Queries(shape);
      const std::vector<float> states = inputs.Normal(shape.group * kRank);
      const RelativeBias bias = {&table, states.data()};
      const RowBiases biases = BiasesOfLastToken(bias, shape.group, length);
      EXPECT_LT(
          LargestDifference(
              heads.Ask({.queries = queries, .biases = &biases}).first.outputs,
              heads.expected.Prefill(queries, 0, TrialHead::kAll, {},
                                     {.bias = bias})),
          tolerance().decode);
    }
  }
}

// The keys say little. The bias gives most of the mass to 200 distances, far
// from the blocks that are always read.
class BiasedHead {
 public:
  static constexpr int kSize = 64, kBlocks = 80,
                       kLength = kBlocks * kBlockTokens;

  BiasedHead(Trial& trial, TrialInputs& inputs, KvType type)
      : head(trial, {{type, kSize}, 1, 0.02}, inputs.Tokens(kSize, kLength),
             Sketch()),
        queries(inputs.Normal(kBlockTokens * kSize)) {}

  static std::vector<float> Entries() {
    std::vector<float> entries(1024);
    std::fill_n(&entries[600], 200, 9);
    return entries;
  }

  const BiasTable table{Entries(), /*rank=*/1};
  const float state = 1;
  const RelativeBias bias = {&table, &state, /*stride=*/0};
  const TrialHead head;
  const std::vector<float> queries;
};

TEST_P(Conformance, TheSketchCountsTheBiasInDecode) {
  if (!subject().backend().uses_host_memory()) GTEST_SKIP() << kNoBias;
  for (const KvType type : kKvTypes) {
    SCOPED_TRACE(InfoOf(type).name);
    const BiasedHead biased(subject(), inputs, type);
    const RowBiases biases =
        BiasesOfLastToken(biased.bias, 1, BiasedHead::kLength);
    const auto decode = [&](const ReadRule& rule) {
      const Question question = {
          .head = &biased.head,
          .queries = std::span(biased.queries).first(BiasedHead::kSize),
          .rule = rule,
          .biases = &biases};
      return TrialHead::Decode({&question, 1}, kMicrobatchBlocks)[0];
    };
    const Answer dense = decode({}), sparse = decode(SkippingRows(0.95));
    EXPECT_LE(sparse.blocks_read, 3 * kMicrobatchBlocks);
    const double share = std::exp(sparse.log_mass[0] - dense.log_mass[0]);
    EXPECT_GT(share, 0.95);
    EXPECT_NEAR(sparse.estimated_share, share, 0.02);
  }
}

TEST_P(Conformance, AProgressivePrefillReadsWhatTheBiasFavours) {
  if (!subject().backend().uses_host_memory()) GTEST_SKIP() << kNoBias;
  const BiasedHead biased(subject(), inputs, KvType::kQ8);
  const std::vector<uint8_t> mask =
      biased.head.Plan(biased.queries, 0.99, {}, biased.bias);
  EXPECT_LT(std::ranges::count(mask, 1), 15);
  // These have tokens at the favoured distances from every token of the run.
  for (int block = 55; block <= 60; ++block) EXPECT_EQ(mask[block], 1) << block;
  const auto prefill = [&](const TrialHead::Progressive& how) {
    return biased.head.Prefill(biased.queries, 0, TrialHead::kAll, {}, how);
  };
  EXPECT_LT(RelativeError(prefill({.may_round = true,
                                   .mask = mask,
                                   .near_blocks = 2,
                                   .bias = biased.bias}),
                          prefill({.mask = mask, .bias = biased.bias})),
            0.03);
}

}  // namespace
}  // namespace psa::kernels
