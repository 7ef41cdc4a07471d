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
  head.Decode(inputs.Queries(shape), {sketch, 0.9}, kMicrobatchBlocks);
  // The second time makes a graph.
  const DeviceFloats floats = trial.Blank(64);
  for (int i = 0; i < 30 && trial.status().ok(); ++i) {
    backend.Copy(floats.get(), 64, floats.get() + 32);
    if (i % 10 == 9) trial.Get(floats.get(), 1);
  }
  PSA_RETURN_IF_ERROR(trial.status());
  BlockMover& mover = *std::get<DeviceKv>(backend.kv_access()).mover;
  mover.Start(BlockMover::Direction::kToHost,
              {{BlockCopy{pool.data(), host.data()}}}, 64);
  return mover.Finished(BlockMover::Direction::kToHost, true).status();
}

// Calls `between` before the work and after it.
absl::Status Serve(GpuDriver& driver, const std::function<void()>& between) {
  PSA_RETURN_IF_ERROR(driver.List().status());
  PSA_RETURN_IF_ERROR(driver.FreeBytes(0).status());
  PSA_ASSIGN_OR_RETURN(const auto owned, driver.AllocatePool(0, 4096));
  PSA_ASSIGN_OR_RETURN(const std::string handle, owned->Share());
  PSA_ASSIGN_OR_RETURN(const auto pool, driver.OpenPool(0, handle));
  PSA_ASSIGN_OR_RETURN(const auto backend, driver.NewBackend(0));
  alignas(64) std::byte host[64];
  PSA_ASSIGN_OR_RETURN(
      const auto pin,
      std::get<DeviceKv>(backend->kv_access()).mover->Pin(host));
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
  GpuDriver& driver = StandInDriver({.memory_bytes = 32 << 20});
  const auto backend = driver.NewBackend(0).value();
  const DeviceFloats rest =
      backend->Allocate((driver.FreeBytes(0).value() - 6000) / 4).value();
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

TEST(CudaDriver, TheOrderOfThreadBlocksAndTheirNumberChangeNoBit) {
  TrialInputs inputs;
  const AttentionShape shape = {{KvType::kF16, 32}, 2, 0.2};
  const Summary* const sketch = FindSummary("sketch");
  const TrialTokens tokens = inputs.Tokens(32, 300 * kBlockTokens);
  const std::vector<float> queries = inputs.Queries(shape);
  std::vector<TrialHead::Answer> answers;
  for (const int processors : {1, 2, 108}) {
    const auto backend =
        StandInDriver({.seed = 7U * processors, .processors = processors})
            .NewBackend(0)
            .value();
    Trial trial(*backend);
    answers.push_back(TrialHead(trial, shape, tokens, *sketch)
                          .Decode(queries, {sketch, 0.9}));
    EXPECT_EQ(answers.back().outputs, answers[0].outputs);
    EXPECT_LT(answers.back().blocks_read, 250);
  }
}

// An A100 has 108 SMs, and Llama 3.1 8B has 8 KV heads of 4 queries.
TEST(CudaDriver, EveryAttentionKernelOfOneSequenceHasAThreadBlockForEachSm) {
  const auto backend = StandInDriver({.processors = 108}).NewBackend(0).value();
  Trial trial(*backend);
  TrialInputs inputs;
  const AttentionShape shape = {{KvType::kQ8, 128}, 4, 0.09};
  const Summary* const sketch = FindSummary("sketch");
  const TrialHead head(trial, shape, inputs.Tokens(128, 260 * kBlockTokens),
                       *sketch);
  const std::vector<float> queries = inputs.Queries(shape);
  const std::vector<TrialHead::Question> questions(
      8, {&head, queries, {sketch, 0.2}});
  TrialHead::Decode(questions);
  const std::vector<int> grids = CountStandInCalls().grids;
  EXPECT_THAT(std::vector(grids.end() - 5, grids.end()),
              testing::Each(testing::Ge(108)));
  // The prefill kernel of one head and a small chunk, which precedes its merge.
  head.Prefill(inputs.Queries(shape, 32), 0);
  EXPECT_GE(CountStandInCalls().grids.end()[-2], 108);
}

TEST(StandInDeathTest, AKernelCannotTouchOrdinaryHostMemory) {
  const auto add = [] {
    const auto backend = StandInDriver().NewBackend(0).value();
    Trial trial(*backend);
    std::vector<float> host(32);
    const DeviceFloats device = trial.Put(host);
    backend->Add({host.data(), 1, 32}, {device.get(), 1, 32});
    trial.Get(device.get(), 32);
  };
  EXPECT_DEATH(add(), "host memory that is not pinned");
}

TEST(StandIn, AWaitOrAnAllocationSpoilsACapture) {
  StandInDriver();
  const auto stream = cuda::Stream::Create(0, {}).value();
  const cudaStream_t handle = stream->handle();
  void* memory = nullptr;
  cudaGraph_t graph = nullptr;
  ASSERT_EQ(cudaStreamBeginCapture(handle, cudaStreamCaptureModeThreadLocal),
            cudaSuccess);
  EXPECT_EQ(cudaStreamSynchronize(handle), cudaErrorStreamCaptureUnsupported);
  EXPECT_EQ(cudaMalloc(&memory, 1), cudaErrorStreamCaptureUnsupported);
  EXPECT_EQ(cudaStreamEndCapture(handle, &graph),
            cudaErrorStreamCaptureInvalidated);
}

TEST(StandInDeathTest, TheHostCannotTouchDeviceMemory) {
  const auto pool = StandInDriver().AllocatePool(0, 4096).value();
  EXPECT_EXIT(*static_cast<volatile std::byte*>(pool->data()) = {},
              testing::KilledBySignal(SIGSEGV), "");
}

// Every thread reads what its block's thread 0 stores.
int stale_reads = 0;
void PassOn(bool with_barrier) {
  static int stored[16];
  const int value = with_barrier ? 1 : 2;
  if (threadIdx.x == 0) stored[blockIdx.x] = value;
  if (with_barrier) __syncthreads();
  if (stored[blockIdx.x] != value) ++stale_reads;
}

TEST(StandIn, AMissingBarrierShows) {
  StandInDriver();
  const auto stream = cuda::Stream::Create(0, {}).value();
  for (bool with_barrier : {true, false}) {
    void* args[] = {&with_barrier};
    ASSERT_TRUE(stream->Ready());
    ASSERT_EQ(cudaLaunchKernel(PassOn, 16, 64, args, 0, stream->handle()),
              cudaSuccess);
    PSA_ASSERT_OK(stream->Synchronize());
    EXPECT_EQ(stale_reads > 0, !with_barrier);
  }
}

}  // namespace
}  // namespace psa::kernels
