// How the back end meets failures, and that the stand-in is as strict as it
// claims.

#include <cuda_runtime.h>

#include "base/testing.h"
#include "kernels/cuda/stand_in/stand_in.h"
#include "kernels/cuda/stream.h"
#include "kernels/trial.h"

namespace psa::kernels {
namespace {

using absl::StatusCode;

// A little of everything that a worker does. Returns the first failure.
absl::Status Work(Backend& backend, GpuPool& pool, std::span<std::byte> host) {
  TrialInputs inputs;
  Trial trial(backend);
  for (const TensorType type : {TensorType::kQ4_0, TensorType::kF16}) {
    const std::vector<std::byte> weights = inputs.Weights(InfoOf(type), 32);
    trial.Multiply({type, 1, 32, weights.data()}, inputs.Normal(34 * 32), 1);
  }
  const AttentionShape shape = {{KvType::kF16, 32}, 1, 0.2};
  const Summary* const sketch = FindSummary("sketch");
  const TrialHead head(trial, shape, inputs.Tokens(32, 70), *sketch);
  head.Prefill(inputs.Queries(shape), 0);
  head.Decode(inputs.Queries(shape), {sketch, 0.9});
  PSA_RETURN_IF_ERROR(trial.status());
  BlockMover& mover = *backend.block_mover();
  mover.Start(BlockMover::Direction::kToHost,
              {{BlockCopy{pool.data(), host.data()}}}, 64);
  return mover.Finished(BlockMover::Direction::kToHost, true).status();
}

// Calls `between` before the work and after it.
absl::Status Serve(GpuDriver& driver, const std::function<void()>& between) {
  PSA_RETURN_IF_ERROR(driver.List().status());
  PSA_RETURN_IF_ERROR(driver.FreeBytes(0).status());
  PSA_ASSIGN_OR_RETURN(const auto owned, driver.AllocatePool(0, 4096));
  PSA_ASSIGN_OR_RETURN(const auto pool, driver.OpenPool(0, owned->handle()));
  PSA_ASSIGN_OR_RETURN(const auto backend, driver.NewBackend(0));
  alignas(64) std::byte host[64];
  PSA_ASSIGN_OR_RETURN(const auto pin, backend->block_mover()->Pin(host));
  between();
  PSA_RETURN_IF_ERROR(Work(*backend, *pool, host));
  between();
  return absl::OkStatus();
}

TEST(CudaDriver, WhicheverCallFailsIsReportedAndNothingLeaks) {
  PSA_ASSERT_OK(Serve(StandInDriver(), [] {}));
  const int64_t calls = CountStandInCalls().calls;
  ASSERT_GT(calls, 100);
  for (int64_t call = 1; call <= calls; ++call) {
    EXPECT_THAT(Serve(StandInDriver({.failing_call = call}), [] {}),
                FailsWith(StatusCode::kInternal, "made to fail"))
        << "call " << call;
    ASSERT_EQ(StandInDriver().FreeBytes(0).value(),
              StandInOptions().memory_bytes);
  }
}

TEST(CudaDriver, NothingInAStepWaitsForTheWholeDevice) {
  std::vector<int64_t> waits;
  PSA_ASSERT_OK(Serve(StandInDriver(), [&] {
    waits.push_back(CountStandInCalls().device_waits);
  }));
  EXPECT_THAT(waits, testing::ElementsAre(0, 0));
}

TEST(CudaDriver, APoolThatDoesNotFitAndABadHandleAreNamed) {
  GpuDriver& driver = StandInDriver({.memory_bytes = 8 << 20});
  EXPECT_THAT(driver.AllocatePool(0, 9 << 20),
              FailsWith(StatusCode::kResourceExhausted,
                        "too little for a KV pool of 9"));
  EXPECT_THAT(driver.OpenPool(0, "short"),
              FailsWith(StatusCode::kInvalidArgument, "64 bytes, not 5"));
  EXPECT_THAT(driver.OpenPool(0, std::string(64, '\1')),
              FailsWith(StatusCode::kInternal, "by CUDA IPC"));
  EXPECT_THAT(driver.NewBackend(2), FailsWith(StatusCode::kInternal, "GPU 2"));
}

// A worker answers ResourceExhausted by dropping a request and going on.
TEST(CudaDriver, RunningOutOfMemoryInsideAStepIsFatal) {
  const auto backend =
      StandInDriver({.memory_bytes = 6000}).NewBackend(0).value();
  EXPECT_THAT(backend->Allocate(6000),
              FailsWith(StatusCode::kResourceExhausted, "no memory"));
  TrialInputs inputs;
  const TensorType type = TensorType::kQ4_0;
  const std::vector<std::byte> weights = inputs.Weights(InfoOf(type), 32);
  Trial trial(*backend);
  // These fit, but not with the scratch memory that multiplying takes.
  trial.Multiply({type, 1, 32, weights.data()}, inputs.Normal(16 * 32), 0);
  EXPECT_THAT(trial.status(), FailsWith(StatusCode::kInternal, "no memory"));
}

TEST(CudaDriver, KernelsQueuedForAFinishedHeadChangeNothing) {
  TrialInputs inputs;
  const AttentionShape shape = {{KvType::kF16, 32}, 2, 0.2};
  const Summary* const box = FindSummary("cuboid-mean");
  const TrialTokens tokens = inputs.Tokens(32, 40 * kBlockTokens);
  const std::vector<float> queries = inputs.Queries(shape);
  std::vector<TrialHead::Answer> answers;
  for (uint32_t seed = 0; seed < 16; ++seed) {
    const auto backend = StandInDriver({.seed = seed}).NewBackend(0).value();
    Trial trial(*backend);
    answers.push_back(
        TrialHead(trial, shape, tokens, *box).Decode(queries, {box, 0.999}));
  }
  int late = 0;
  for (const TrialHead::Answer& answer : answers) {
    EXPECT_EQ(answer.outputs, answers[0].outputs);
    EXPECT_EQ(answer.blocks_read, answers[0].blocks_read);
    late += std::ssize(answer.order) > answer.blocks_read;
  }
  // The host saw the flag late in some runs, and in time in others.
  EXPECT_GT(late, 0);
  EXPECT_LT(late, std::ssize(answers));
}

TEST(StandInDeathTest, TheHostCannotTouchDeviceMemory) {
  const auto pool = StandInDriver().AllocatePool(0, 4096).value();
  EXPECT_EXIT(*static_cast<volatile std::byte*>(pool->data()) = {},
              testing::KilledBySignal(SIGSEGV), "");
}

// Every thread reads what thread 0 stores.
int stale_reads = 0;
void PassOn(bool with_barrier) {
  static int stored;
  if (threadIdx.x == 0) stored = blockIdx.x;
  if (with_barrier) __syncthreads();
  if (stored != static_cast<int>(blockIdx.x)) ++stale_reads;
}

TEST(StandIn, AMissingBarrierShows) {
  StandInDriver();
  const auto stream = cuda::Stream::Create(0, false).value();
  for (bool with_barrier : {true, false}) {
    void* args[] = {&with_barrier};
    ASSERT_EQ(cudaLaunchKernel(PassOn, 16, 64, args, 0, stream->handle()),
              cudaSuccess);
    PSA_ASSERT_OK(stream->Synchronize());
    EXPECT_EQ(stale_reads > 0, !with_barrier);
  }
}

}  // namespace
}  // namespace psa::kernels
