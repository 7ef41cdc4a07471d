// The conformance suite on the reference and on each instruction set, and what
// only the CPU back end must do.

#include "kernels/conformance/conformance.h"

#include <cmath>
#include <numeric>

#include "kernels/cpu/targets.h"
// After the choice of targets.
#include "absl/strings/match.h"
#include "absl/strings/strip.h"
#include "hwy/targets.h"
#include "kernels/cpu/cpu_backend.h"
#include "kernels/cpu/decode/score_summaries.h"
#include "kernels/cpu/matmul/gemv.h"
#include "kernels/reference/attention.h"

namespace psa::kernels {
namespace {

// The rounding's standard deviation is about 0.015 for the tests' keys.
constexpr double kSketchRounding = 0.08;

std::vector<Subject> InstructionSets() {
  std::vector<Subject> subjects;
  for (int64_t rest = HWY_TARGETS; rest != 0; rest &= rest - 1) {
    const int64_t target = rest & -rest;
    const std::string name = hwy::TargetName(target);
    for (const bool dot_product : {false, true}) {
      if (dot_product && target == HWY_EMU128) continue;
      const auto open = [=]() -> absl::StatusOr<std::unique_ptr<Backend>> {
        hwy::SetSupportedTargetsForTest(0);
        if ((hwy::SupportedTargets() & target) == 0)
          return absl::UnavailableError("this processor has no " + name);
        hwy::SetSupportedTargetsForTest(target);
        if (dot_product && cpu::DotProductInstruction() == nullptr)
          return absl::UnavailableError(
              "this processor has no dot product in " + name);
        return NewCpuBackend(/*threads=*/3, dot_product);
      };
      subjects.push_back({name + (dot_product ? "_dot" : ""),
                          open,
                          {.sketch = kSketchRounding},
                          true});
    }
  }
  return subjects;
}

INSTANTIATE_TEST_SUITE_P(Cpu, Conformance, testing::ValuesIn(InstructionSets()),
                         Conformance::Name);
INSTANTIATE_TEST_SUITE_P(Cpu, Agreement, testing::ValuesIn(InstructionSets()),
                         Conformance::Name);
INSTANTIATE_TEST_SUITE_P(, Conformance,
                         testing::Values(Subject{
                             "Reference", NewReferenceBackend, {}, true}),
                         Conformance::Name);

class CpuBackend : public Conformance {
 protected:
  // Scores the sketches with the subject's instructions. The blocks' scores end
  // with a guard, which must be left alone.
  static cpu::SummaryScores ScoreSketches(
      const AttentionShape& shape, const std::vector<float>& queries,
      const std::vector<const std::byte*>& sketches) {
    const DecodeHead head = {.queries = queries.data(),
                             .blocks = static_cast<int>(sketches.size()),
                             .summaries = sketches,
                             .rule = {FindSummary("sketch")}};
    cpu::SummaryScores scores;
    scores.Reset(shape, head);
    scores.blocks.push_back(kGuard);
    cpu::ScoreSummaries(shape, head, 0, head.blocks,
                        absl::EndsWith(GetParam().name, "_dot"), scores);
    return scores;
  }

  static constexpr float kGuard = 7;
  const std::unique_ptr<Backend> reference_backend = NewReferenceBackend();
  Trial plain{*reference_backend};
};

TEST_P(CpuBackend, RunsOnTheChosenInstructionSet) {
  absl::string_view name = GetParam().name;
  // So the check at its start has passed.
  EXPECT_EQ(absl::StrContains(subject().backend().Describe(), " with "),
            absl::ConsumeSuffix(&name, "_dot"));
  EXPECT_THAT(subject().backend().Describe(),
              testing::HasSubstr(name == hwy::TargetName(HWY_AVX3) ? "AVX-512"
                                 : name == hwy::TargetName(HWY_EMU128)
                                     ? "portable"
                                     : std::string(name)));
}

TEST_P(CpuBackend, OutliersDoNotDrownTheirNeighbours) {
  constexpr int kRows = 11, kColumns = 1280, kOutputs = 64;
  for (const TensorType type : {TensorType::kQ4_0, TensorType::kQ4_K,
                                TensorType::kQ6_K, TensorType::kQ8_0}) {
    const std::vector<std::byte> weights =
        inputs.Weights(InfoOf(type), kOutputs * kColumns);
    const Tensor tensor = {type, kOutputs, kColumns, weights.data()};
    // In 8 bits, the 31 others in an outlier's chunk would all round to zero,
    // which is an error of 0.004.
    std::vector<float> input = inputs.Normal(kRows * kColumns);
    for (size_t i = 0; i < input.size(); i += 601) input[i] = 1400;
    EXPECT_LT(
        RelativeError(subject().Multiply(tensor, input, 5, /*precise=*/false),
                      plain.Multiply(tensor, input, 0)),
        3e-4)
        << InfoOf(type).name;
  }
}

// Those of a long context are stored in another way.
TEST_P(CpuBackend, RowWeightsDoNotDependOnTheContextsLength) {
  const Summary& sketch = *FindSummary("sketch");
  const AttentionShape shape = {{KvType::kF16, 32}, 4, 0.2};
  std::vector<Half> memory(sketch.bytes(32) / 2);
  sketch.build(inputs.Tokens(32, kBlockTokens).keys.data(), 32, memory.data());
  const std::vector<float> queries = inputs.Queries(shape);
  const auto last_weights = [&](int blocks) {
    const std::vector<const std::byte*> summaries(
        blocks, reinterpret_cast<std::byte*>(memory.data()));
    const cpu::SummaryScores scores = ScoreSketches(shape, queries, summaries);
    const int64_t stride = shape.group * kBlockTokens / 2;
    const uint32_t* const end = scores.row_weights.data() + blocks * stride;
    return std::vector<uint32_t>(end - stride, end);
  };
  EXPECT_THAT(last_weights(16), testing::Each(testing::Ne(0U)));
  EXPECT_EQ(last_weights(4096), last_weights(16));
}

TEST_P(CpuBackend, SketchScoresAgreeWithinTheirIntegerRounding) {
  const Summary& sketch = *FindSummary("sketch");
  for (const auto& [size, group] :
       {std::pair(32, 1), {64, 3}, {96, 2}, {128, 7}, {256, 4}}) {
    const AttentionShape shape = {
        {KvType::kF16, size}, group, 1 / std::sqrt(static_cast<float>(size))};
    for (const int blocks : {1, 16, 21}) {
      std::vector<std::vector<Half>> memory;
      std::vector<const std::byte*> summaries;
      for (int i = 0; i < blocks; ++i) {
        Half* const summary =
            memory.emplace_back(sketch.bytes(size) / 2).data();
        sketch.build(inputs.Tokens(size, kBlockTokens).keys.data(), size,
                     summary);
        summaries.push_back(reinterpret_cast<std::byte*>(summary));
      }
      // Equal channels make every factor about 127, the most that the sums must
      // hold.
      for (const auto& queries :
           {inputs.Queries(shape), std::vector<float>(group * size, 1)}) {
        const std::vector<float> got =
            ScoreSketches(shape, queries, summaries).blocks;
        std::vector<float> expected;
        for (int q = 0; q < group; ++q) {
          for (const std::byte* summary : summaries) {
            expected.push_back(
                reference::ScoreSummary(SummaryForm::kSketch, summary,
                                        &queries[q * size], size, shape.scale));
          }
        }
        expected.push_back(kGuard);
        EXPECT_LT(LargestDifference(got, expected), kSketchRounding)
            << "size " << size;
      }
    }
  }
}

TEST_P(CpuBackend, TheNumberOfThreadsChangesNoBit) {
  const AttentionShape shape{{KvType::kQ8, 64}, 3, 0.125};
  const TrialTokens tokens = inputs.Tokens(64, 100 * kBlockTokens + 3);
  const std::vector<float> queries = inputs.Queries(shape);
  const auto decode = [&](Trial& trial) {
    const Summary* const sketch = FindSummary("sketch");
    return TrialHead(trial, shape, tokens, *sketch)
        .Decode(queries,
                {.summary = sketch, .threshold = 0.95, .may_skip_rows = true})
        .outputs;
  };
  const std::unique_ptr<Backend> backend = NewCpuBackend(/*threads=*/1);
  Trial one_thread(*backend);
  EXPECT_EQ(decode(subject()), decode(one_thread));
}

TEST_P(CpuBackend, WeighsBlocksAsTheReferenceDoes) {
  const Summary& sketch = *FindSummary("sketch");
  const AttentionShape shape{{KvType::kQ8, 64}, 5, 0.125};
  const TrialTokens tokens = inputs.Tokens(64, 42 * kBlockTokens);
  const std::vector<float> queries = inputs.Queries(shape);
  const auto decode = [&](Trial& trial, const ReadRule& rule, bool weighs) {
    const TrialHead head(trial, shape, tokens, sketch);
    return TrialHead::Decode(
        {{TrialHead::Question{&head, queries, rule, 0, {}, weighs}}})[0];
  };
  for (const ReadRule& rule :
       {ReadRule(),
        {.summary = FindSummary("sketch"), .max_blocks = 42},
        {.max_blocks = 10}}) {
    const TrialHead::Answer got = decode(subject(), rule, true);
    ASSERT_EQ(got.block_weights.size(), 42);
    EXPECT_LT(LargestDifference(got.block_weights,
                                decode(plain, rule, true).block_weights),
              1e-3);
    EXPECT_NEAR(std::reduce(got.block_weights.begin(), got.block_weights.end()),
                shape.group, 1e-3);
    EXPECT_EQ(got.outputs, decode(subject(), rule, false).outputs);
  }
}

INSTANTIATE_TEST_SUITE_P(, CpuBackend, testing::ValuesIn(InstructionSets()),
                         Conformance::Name);

}  // namespace
}  // namespace psa::kernels
