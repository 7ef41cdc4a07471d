
#include <algorithm>
#include <cmath>

#include "kernels/conformance/conformance.h"

namespace psa::kernels {
namespace {

TEST_P(Conformance, AGroupedProductIsEachGroupsOwn) {
  constexpr int kColumns = 256, kOutputs = 40;
  const struct {
    TensorType type;
    int rows, precise_rows;
  } shapes[] = {{TensorType::kQ4_K, 1, 1},
                {TensorType::kMXFP4, 7, 0},
                {TensorType::kF16, 3, 0},
                {TensorType::kQ8_0, 5, 2}};
  std::vector<std::unique_ptr<Matrix>> matrices;
  std::vector<DeviceFloats> memory;
  std::vector<Product> products;
  products.reserve(std::size(shapes));
  std::vector<MatMulGroup> groups;
  std::vector<std::vector<float>> alone;
  for (const auto& [type, rows, precise_rows] : shapes) {
    const auto weights = inputs.Weights(InfoOf(type), kOutputs * kColumns);
    const Tensor tensor = {type, kOutputs, kColumns, weights.data()};
    const std::vector<float> input = inputs.Normal(rows * kColumns);
    alone.push_back(subject().Multiply(tensor, input, precise_rows));
    matrices.push_back(subject().backend().LoadMatrix(tensor).value());
    float* const in = memory.emplace_back(subject().Put(input)).get();
    float* const out =
        memory.emplace_back(subject().Blank(rows * kOutputs)).get();
    products.push_back(
        {matrices.back().get(), {out, rows, kOutputs}, /*precise=*/true});
    groups.push_back(
        {{in, rows, kColumns}, precise_rows, {&products.back(), 1}});
  }
  subject().backend().GroupedMatMul(groups);
  for (size_t i = 0; i < products.size(); ++i) {
    const Rows& output = products[i].output;
    EXPECT_EQ(subject().Get(output.data, output.size()), alone[i]);
  }
}

TEST_P(Agreement, TheDeltaRuleAgreesInChunksAndTokenByToken) {
  for (const DeltaNetShape& shape : {DeltaNetShape{2, 4, 32, 64, 4, true},
                                     DeltaNetShape{1, 3, 128, 32, 2, false}}) {
    const std::vector<float> expected = plain().RunDeltaRule(shape, 77);
    for (const int piece : {1, 2, 13, 77})
      EXPECT_LT(RelativeError(subject().RunDeltaRule(shape, piece), expected),
                1e-5)
          << piece;
    EXPECT_EQ(subject().RunDeltaRule(shape, kBlockTokens),
              subject().RunDeltaRule(shape, 77));
  }
}

TEST_P(Agreement, AttendsWithSinksAndTheLargestHeads) {
  const Summary& sketch = *FindSummary("sketch");
  for (const auto& [size, length] : {std::pair(64, 128), {kMaxHeadSize, 150}}) {
    const AttentionShape shape = {
        {KvType::kQ8, size}, 3, 1 / std::sqrt(1.0f * size)};
    const TrialTokens tokens = inputs.Tokens(size, length);
    const TrialHead got(subject(), shape, tokens, sketch),
        expected(plain(), shape, tokens, sketch);
    const std::vector<float> sinks = {-3, 5, 9},
                             prompt = inputs.Queries(shape, 50);
    for (const int window : {0, 20}) {
      EXPECT_LT(LargestDifference(
                    got.Prefill(prompt, window, kPrefillSpanBlocks, sinks),
                    expected.Prefill(prompt, window, TrialHead::kAll, sinks)),
                tolerance().prefill);
    }
    const std::vector<float> queries = inputs.Queries(shape);
    const auto decode = [&](const TrialHead& head) {
      const TrialHead::Question question = {
          .head = &head, .queries = queries, .sinks = sinks};
      return TrialHead::Decode({&question, 1})[0].outputs;
    };
    EXPECT_LT(LargestDifference(decode(got), decode(expected)),
              tolerance().decode);
  }
}

TEST_P(Conformance, ASinkCountsAsMassAlreadyRead) {
  const Summary& sketch = *FindSummary("sketch");
  const AttentionShape shape = {{KvType::kQ8, kMaxHeadSize}, 2, 0.01};
  const TrialHead head(subject(), shape,
                       inputs.Tokens(kMaxHeadSize, 24 * kBlockTokens), sketch);
  const std::vector<float> queries = inputs.Queries(shape);
  const auto blocks_read = [&](const std::vector<float>& sinks) {
    const TrialHead::Question question = {.head = &head,
                                          .queries = queries,
                                          .rule = {&sketch, 0.95},
                                          .sinks = sinks};
    return TrialHead::Decode({&question, 1})[0].blocks_read;
  };
  EXPECT_GE(blocks_read({}), 20);
  EXPECT_GE(blocks_read({12, 0}), 20);
  EXPECT_EQ(blocks_read({12, 12}), kMicrobatchBlocks);
}

}  // namespace
}  // namespace psa::kernels
