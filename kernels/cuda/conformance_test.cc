// The conformance suite on the stand-in and on a real GPU, and what only the
// CUDA back end must do.

#include "kernels/conformance/conformance.h"

#include <algorithm>
#include <set>

#include "kernels/cuda/stand_in/stand_in.h"
#include "kernels/cuda/test_gpu.h"

namespace psa::kernels {
namespace {

using Direction = BlockMover::Direction;

// Prefill rounds queries and weights to halves, and a prompt's activations are
// rounded to the type of the weights.
constexpr Tolerances kTolerances = {.narrow_precise_row = 2e-5,
                                    .narrow_row = 6e-3,
                                    .prefill = 8e-3,
                                    .relative_prefill = 2e-3,
                                    .decode = 5e-5,
                                    .sketch = 2e-3};

absl::StatusOr<std::unique_ptr<Backend>> OpenStandIn() {
  // Not the first, so that a thread that forgets to choose it fails.
  return StandInDriver().NewBackend(1);
}

absl::StatusOr<std::unique_ptr<Backend>> OpenGpu() {
  PSA_ASSIGN_OR_RETURN(GpuDriver* const driver, FindGpuForTest());
  return driver->NewBackend(0);
}

const auto kSubjects =
    testing::Values(Subject{"StandIn", OpenStandIn, kTolerances},
                    Subject{"Gpu", OpenGpu, kTolerances});

INSTANTIATE_TEST_SUITE_P(, Conformance, kSubjects, Conformance::Name);
INSTANTIATE_TEST_SUITE_P(, Agreement, kSubjects, Conformance::Name);

class CudaBackend : public Agreement {
 protected:
  BlockMover& mover() {
    return *std::get<DeviceKv>(subject().backend().kv_access()).mover;
  }

  // Of blocks of `floats` each. Block i on the host goes with block
  // `count - 1 - i` on the device.
  void Move(Direction direction, std::span<float> host, float* device,
            int floats) {
    std::vector<BlockCopy> copies;
    for (size_t at = 0; at < host.size(); at += floats) {
      auto* const here = reinterpret_cast<std::byte*>(&host[at]);
      auto* const there =
          reinterpret_cast<std::byte*>(device + host.size() - floats - at);
      copies.push_back(direction == Direction::kToDevice
                           ? BlockCopy{here, there}
                           : BlockCopy{there, here});
    }
    mover().Start(direction, copies, floats * sizeof(float));
  }

  void Await(Direction direction, int64_t batches) {
    while (mover().Finished(direction, /*wait=*/true).value() < batches) {
    }
  }

  // Pinned, and aligned for the mover.
  std::span<float> Host(const std::vector<float>& values) {
    const std::span<float> host(
        host_.emplace_back(values.size() / 1024 + 1)[0].floats, values.size());
    std::ranges::copy(values, host.begin());
    pins_.push_back(mover().Pin(std::as_writable_bytes(host)).value());
    return host;
  }

 private:
  struct alignas(4096) Page {
    float floats[1024];
  };
  std::vector<std::vector<Page>> host_;
  std::vector<std::shared_ptr<void>> pins_;
};

TEST_P(CudaBackend, GathersAndScattersBlocksOfAnySize) {
  int batches = 0;
  for (const auto& [count, floats] :
       {std::pair(1, 16), {45, 2192}, {3, 8192}}) {
    const std::vector<float> values = inputs.Normal(count * floats);
    const DeviceFloats device = subject().Blank(count * floats);
    Move(Direction::kToDevice, Host(values), device.get(), floats);
    Await(Direction::kToDevice, ++batches);
    EXPECT_EQ(LargestDifference(subject().Get(device.get(), floats),
                                std::span(values).last(floats)),
              0);
    const std::span<float> back = Host(std::vector<float>(values.size()));
    Move(Direction::kToHost, back, device.get(), floats);
    Await(Direction::kToHost, batches);
    EXPECT_EQ(LargestDifference(back, values), 0);
  }
}

TEST_P(CudaBackend, AMoveWaitsForTheKernelsBeforeIt) {
  constexpr int kFloats = 64;
  const std::span<float> ones = Host(std::vector<float>(kFloats, 1));
  const std::span<float> flushed = Host(std::vector<float>(kFloats));
  const DeviceFloats slot = subject().Put(std::vector<float>(kFloats, 1));
  const DeviceFloats sum = subject().Put(std::vector<float>(kFloats));
  const Rows slot_row = {slot.get(), 1, kFloats};
  const Rows sum_row = {sum.get(), 1, kFloats};
  for (int round = 1; round <= 20; ++round) {
    // The slot is written, read, and then at once loaded over.
    subject().backend().Add(slot_row, slot_row);
    subject().backend().Add(slot_row, sum_row);
    Move(Direction::kToDevice, ones, slot.get(), kFloats);
    Await(Direction::kToDevice, round);
    // What is flushed has only just been asked for.
    subject().backend().Add(slot_row, sum_row);
    Move(Direction::kToHost, flushed, sum.get(), kFloats);
    Await(Direction::kToHost, round);
    ASSERT_THAT(flushed, testing::Each(3 * round));
  }
}

TEST_P(CudaBackend, BatchesFinishWithoutAWaitAndBeforeTheirMemoryIsUnpinned) {
  EXPECT_EQ(mover().Finished(Direction::kToHost, /*wait=*/true).value(), 0);
  const DeviceFloats device = subject().Put(std::vector<float>(16, 5));
  Move(Direction::kToHost, Host(std::vector<float>(16)), device.get(), 16);
  while (mover().Finished(Direction::kToHost, /*wait=*/false).value() < 1) {
  }
  alignas(64) float host[16] = {};
  {
    const auto pin = mover().Pin(std::as_writable_bytes(std::span(host)));
    Move(Direction::kToHost, host, device.get(), 16);
  }
  EXPECT_THAT(host, testing::Each(5));

  Move(Direction::kToHost, host, device.get(), 16);
  EXPECT_THAT(mover().Finished(Direction::kToHost, /*wait=*/true),
              FailsWith(absl::StatusCode::kInternal, "not in pinned memory"));
}

TEST_P(CudaBackend, DecodesMoreBlocksThanOneSortOrOneReportHolds) {
  const AttentionShape shape{{KvType::kF16, 32}, 1, 0.2};
  const Summary* const summary = FindSummary("mean");
  const TrialTokens tokens = inputs.Tokens(32, 4200 * kBlockTokens);
  const std::vector<float> queries = inputs.Queries(shape);
  const auto decode = [&](Trial& trial) {
    const TrialHead head(trial, shape, tokens, *summary);
    std::vector<TrialHead::Question> questions(4, {&head, queries});
    questions[0].rule = {.summary = summary, .max_blocks = 4001};
    return TrialHead::Decode(questions, /*round_blocks=*/4096);
  };
  const auto got = decode(subject()), expected = decode(plain());
  // The lightest blocks can be all but tied.
  EXPECT_TRUE(std::equal(got[0].order.begin(), got[0].order.begin() + 200,
                         expected[0].order.begin()));
  for (size_t i = 0; i < got.size(); ++i) {
    EXPECT_EQ(got[i].blocks_read, expected[i].blocks_read);
    EXPECT_LT(LargestDifference(got[i].outputs, expected[i].outputs), 5e-5);
  }
  EXPECT_EQ(got[3].outputs, got[1].outputs);
}

TEST_P(CudaBackend, MultipliesByMoreWeightsThanOneSlabHolds) {
  constexpr int kColumns = 4096, kPeriod = 7, kOutputs = 4096 + 21, kRows = 33;
  const TensorTypeInfo type = InfoOf(TensorType::kQ4_0);
  const std::vector<std::byte> few = inputs.Weights(type, kPeriod * kColumns);
  std::vector<std::byte> many;
  for (int row = 0; row < kOutputs; row += kPeriod)
    many.insert(many.end(), few.begin(), few.end());
  const std::vector<float> input = inputs.Normal(kRows * kColumns);
  const std::vector<float> period =
      plain().Multiply({type.type, kPeriod, kColumns, few.data()}, input, 0);
  std::vector<float> expected(kRows * kOutputs);
  for (int i = 0; i < kRows * kOutputs; ++i)
    expected[i] = period[i / kOutputs * kPeriod + i % kOutputs % kPeriod];
  EXPECT_LT(
      RelativeError(subject().Multiply(
                        {type.type, kOutputs, kColumns, many.data()}, input, 0),
                    expected),
      1e-3);
}

// The stand-in's thread blocks take turns in another order on each run.
TEST_P(CudaBackend, ThreadBlocksRaceForMicrobatchesAndNoBitChanges) {
  // With even weights and an early stop, each microbatch under way matters.
  const AttentionShape shape{{KvType::kQ8, 32}, 2, 0.01};
  const Summary* const sketch = FindSummary("sketch");
  const TrialHead head(subject(), shape, inputs.Tokens(32, 256 * kBlockTokens),
                       *sketch);
  const std::vector<float> queries = inputs.Queries(shape);
  const TrialHead::Answer first = head.Decode(queries, {sketch, 0.2});
  std::set<int> blocks_read;
  for (int run = 0; run < 16; ++run) {
    const TrialHead::Answer again = head.Decode(queries, {sketch, 0.2});
    EXPECT_EQ(again.outputs, first.outputs);
    EXPECT_EQ(again.tokens_read, first.tokens_read);
    blocks_read.insert(again.blocks_read);
  }
  // What is read past the stop shows that there was a race.
  if (GetParam().name == "StandIn") EXPECT_GT(blocks_read.size(), 1U);
}

INSTANTIATE_TEST_SUITE_P(, CudaBackend, kSubjects, Conformance::Name);

}  // namespace
}  // namespace psa::kernels
