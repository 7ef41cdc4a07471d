// What a step asks of CUDA, as the stand-in counts it, and how a worker starts
// on a system that refuses things.

#include <algorithm>
#include <cmath>
#include <functional>

#include "base/system.h"
#include "base/testing.h"
#include "kernels/cuda/stand_in/stand_in.h"
#include "kvstore/client/local_link.h"
#include "kvstore/daemon/store.h"
#include "model/testing/recorded_model.h"
#include "model/testing/tiny_model.h"
#include "worker/engine/engine.h"

namespace psa::worker {
namespace {

using kernels::CountStandInCalls;
using kernels::StandInCounts;

class CudaStep : public testing::Test {
 protected:
  void Start(const std::string& path,
             const kernels::StandInOptions& machine = {}) {
    sequence.reset();
    engine.reset();
    link.reset();
    model = model::Model::Open(path).value();
    options.gpu_driver = store.gpu_driver = &kernels::StandInDriver(machine);
    link = kvstore::NewLocalLink(store).value();
    engine = Engine::Create(*model, options, link.get()).value();
    sequence = engine->NewSequence({.threshold = 0.5, .always_dense_blocks = 4})
                   .value();
  }

  void PrefillTo(int length) {
    while (sequence->length() < length) {
      std::vector<int32_t> tokens(std::min(64, length - sequence->length()));
      for (int32_t& token : tokens) token = (last_ = last_ * 75 % 65537) % 256;
      PSA_ASSERT_OK(engine->Step({{{sequence.get(), tokens, false, false}}}));
    }
  }

  const StepOutput& Decode(int top_logits = 1, bool audit = false) {
    const int32_t token = 7;
    const StepInput input = {.sequence = sequence.get(),
                             .tokens = {&token, 1},
                             .decode = true,
                             .audit = audit,
                             .top_logits = top_logits};
    return engine->Step({&input, 1}).value()[0];
  }

  StandInCounts CountStep() {
    const StandInCounts before = CountStandInCalls();
    Decode();
    const StandInCounts after = CountStandInCalls();
    return {.kernels = after.kernels - before.kernels,
            .launches = after.launches - before.launches,
            .graph_launches = after.graph_launches - before.graph_launches,
            .graphs_made = after.graphs_made - before.graphs_made,
            .waits = after.waits - before.waits,
            .device_waits = after.device_waits - before.device_waits,
            .bytes_copied = after.bytes_copied - before.bytes_copied};
  }

  // Decodes until the graph has been made, and counts one more step.
  StandInCounts CountSteadyStep() {
    for (int step = 0; step < 3; ++step) Decode();
    return CountStep();
  }

  v1::TierStats Tier(int index) const {
    v1::CacheStats stats;
    engine->WriteStats(stats);
    return stats.tiers(index);
  }

  EngineOptions options = {.device = "cuda",
                           .threads = 1,
                           .kv_type = "q8",
                           .max_context = 2048,
                           .max_step_tokens = 64};
  kvstore::StoreOptions store = {
      .pool_bytes = 32 << 20, .host_bytes = 32 << 20, .disk_bytes = 0};
  std::unique_ptr<model::Model> model;
  std::unique_ptr<kvstore::StoreLink> link;
  std::unique_ptr<Engine> engine;
  std::unique_ptr<Sequence> sequence;

 private:
  int last_ = 1;
};

MATCHER(IsOneGraphAndOneWait, "") {
  *result_listener << arg.graph_launches << " graphs, " << arg.launches
                   << " launches, " << arg.waits << " waits";
  return arg.graph_launches == 1 && arg.launches == 0 && arg.graphs_made == 0 &&
         arg.waits == 1 && arg.device_waits == 0;
}

TEST_F(CudaStep, IsOneGraphAndOneWaitAndCopiesTheSameAtAnyLength) {
  Start(model::WriteGguf(model::TinyLlama3()));
  PrefillTo(200);
  const StandInCounts brief = CountSteadyStep();
  PrefillTo(1600);
  const StandInCounts lengthy = CountSteadyStep();
  EXPECT_THAT(brief, IsOneGraphAndOneWait());
  EXPECT_THAT(lengthy, IsOneGraphAndOneWait());
  EXPECT_EQ(lengthy.kernels, brief.kernels);
  EXPECT_EQ(lengthy.bytes_copied, brief.bytes_copied);
  EXPECT_LT(lengthy.bytes_copied, 24 << 10);

  // The step that seals and summarises a block is the same graph.
  while (sequence->length() % 32 != 31) Decode();
  const StandInCounts sealing = CountStep();
  EXPECT_EQ(sealing.graph_launches, 1);
  EXPECT_EQ(sealing.graphs_made, 0);
}

TEST_F(CudaStep, ALayerIsAtMostFourteenKernels) {
  for (model::TinyModel tiny :
       {model::TinyLlama3(), model::TinyQwen2(), model::TinyQwen3()}) {
    tiny.type = TensorType::kBF16;
    std::vector<int64_t> kernels;
    for (const int layers : {1, 2}) {
      tiny.layers = layers;
      Start(model::WriteGguf(tiny));
      PrefillTo(200);
      kernels.push_back(CountSteadyStep().kernels);
    }
    EXPECT_EQ(kernels[1] - kernels[0], 14) << tiny.model_type;
  }
}

TEST_F(CudaStep, ExpertsAndRecurrentLayersNeedNoHostEither) {
  for (const char* name :
       {"qwen35_moe.gguf", "gemma4_moe.gguf", "gpt_oss_mxfp4.gguf"}) {
    Start(model::WriteRecordedModel(name));
    PrefillTo(40);
    EXPECT_THAT(CountSteadyStep(), IsOneGraphAndOneWait()) << name;
  }
}

TEST_F(CudaStep, EvictionLearnsWhatWasReadAndAnAuditAddsNoWait) {
  Start(model::WriteGguf(model::TinyLlama3()));
  PrefillTo(640);
  int64_t read = 0;
  for (const LayerReads& layer : Decode().reads) read += layer.blocks_read;
  const uint64_t before = Tier(0).hits();
  const int64_t waits = CountStandInCalls().waits;
  const std::vector<float> masses =
      Decode(1, /*audit=*/true).reads[0].true_mass;
  EXPECT_EQ(CountStandInCalls().waits, waits + 1);
  EXPECT_THAT(masses, testing::AllOf(testing::SizeIs(4),
                                     testing::Each(testing::AllOf(
                                         testing::Gt(0.4), testing::Lt(0.9)))));
  // Each step takes the counts of the one before.
  EXPECT_GT(read, 0);
  EXPECT_EQ(Tier(0).hits() - before, static_cast<uint64_t>(read));
}

TEST_F(CudaStep, SendsOnlyTheLargestLogitsOfEachRun) {
  model::TinyModel tiny = model::TinyLlama3();
  tiny.vocabulary_size = 2050;
  std::vector<float> all, some;
  for (const int top : {0, 5}) {
    Start(model::WriteGguf(tiny));
    const std::span<const float> logits = Decode(top).logits;
    (top == 0 ? all : some).assign(logits.begin(), logits.end());
  }
  // The last run has only two.
  EXPECT_EQ(std::ranges::count(some, -INFINITY), 2050 - 5 - 5 - 2);
  std::vector<float> sorted = all;
  std::ranges::sort(sorted, std::greater());
  for (size_t token = 0; token < all.size(); ++token) {
    if (all[token] >= sorted[4] || some[token] != -INFINITY)
      EXPECT_EQ(some[token], all[token]);
  }
}

TEST_F(CudaStep, RamIsPinnedAsTheCacheGrowsAndARefusalIsSurvived) {
  const std::string path = model::WriteGguf(model::TinyLlama3());
  store.host_bytes = 1 << 20;
  Start(path);
  const int64_t at_first = CountStandInCalls().pinned_bytes;
  EXPECT_LT(at_first, store.host_bytes * 3 / 4);
  PrefillTo(1200);
  EXPECT_GT(CountStandInCalls().pinned_bytes, at_first);

  Start(path, {.pinnable_bytes = 200 << 10});
  testing::internal::CaptureStderr();
  PrefillTo(1200);
  EXPECT_TRUE(Decode().status.ok());
  EXPECT_THAT(testing::internal::GetCapturedStderr(),
              testing::HasSubstr("the RAM behind the GPU stays at"));
  EXPECT_LT(Tier(1).capacity_bytes(), 200U << 10);
  EXPECT_GT(Tier(1).used_bytes(), 0U);
}

TEST_F(CudaStep, WithoutIpcTheWorkerKeepsItsOwnPoolAndSaysSo) {
  testing::internal::CaptureStderr();
  Start(model::WriteGguf(model::TinyLlama3()), {.gives_ipc_handles = false});
  EXPECT_THAT(testing::internal::GetCapturedStderr(),
              testing::ContainsRegex("CUDA IPC.*keeps its own pool"));
  PrefillTo(100);
  EXPECT_TRUE(Decode().status.ok());
  EXPECT_GT(Tier(0).capacity_bytes(), 31U << 20);
}

TEST(GpuPools, WorkersThatStartTogetherAreNotPromisedTheSameRam) {
  constexpr int kWorkers = 4;
  const std::shared_ptr<kvstore::Store> store =
      kvstore::Store::Open(
          {.pool_bytes = 1 << 20,
           .pools = kWorkers,
           .disk_bytes = 0,
           .gpu_driver = &kernels::StandInDriver({.gpus = kWorkers})})
          .value();
  v1::FormatRequest request;
  request.set_slot_bytes(4096);
  std::vector<std::unique_ptr<kvstore::StoreLink>> links;
  int64_t promised = 0;
  for (int gpu = 0; gpu < kWorkers; ++gpu) {
    request.set_gpu(gpu);
    links.push_back(kvstore::NewLocalLink(store, gpu));
    promised += links.back()->Open(request).value().layout.host_slots() *
                request.slot_bytes();
  }
  EXPECT_LT(promised, 0.8 * AvailableMemoryBytes());
}

}  // namespace
}  // namespace psa::worker
