// What a step asks of CUDA, as the stand-in counts it, and how a worker starts
// on a system that refuses things.

#include <algorithm>
#include <cmath>
#include <functional>
#include <map>
#include <regex>

#include "base/system.h"
#include "base/testing.h"
#include "kernels/cuda/stand_in/stand_in.h"
#include "kvstore/client/local_link.h"
#include "kvstore/daemon/store.h"
#include "model/testing/recorded_model.h"
#include "model/testing/tiny_model.h"
#include "worker/cache/block_manager.h"
#include "worker/engine/engine.h"
#include "worker/engine/gpu_budget.h"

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
    sequence = engine->NewSequence(attention).value();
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
    return Count([&] { Decode(); });
  }

  static StandInCounts Count(const std::function<void()>& work) {
    const StandInCounts before = CountStandInCalls();
    work();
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

  AttentionSettings attention = {.threshold = 0.5, .always_dense_blocks = 4};
  // With a prefill that is named, the engine does not time them.
  EngineOptions options = {.device = "cuda",
                           .threads = 1,
                           .kv_type = "q8",
                           .max_context = 2048,
                           .max_step_tokens = 64,
                           .attention = {.prefill = PrefillMode::kProgressive}};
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

TEST_F(CudaStep, AProgressivePrefillWaitsTwiceWhateverTheLayers) {
  attention.exact_prefill_blocks = 2;
  for (const int layers : {1, 3}) {
    Start(model::WriteGguf({.layers = layers + 1}));
    PrefillTo(256);
    // It waits for the step, and then for the counts of what it skipped.
    EXPECT_EQ(Count([&] { PrefillTo(320); }).waits, 2) << layers;
  }
}

TEST_F(CudaStep, AutoTakesThePrefillThatItsTimingFindsFaster) {
  options.attention = {};
  testing::internal::CaptureStderr();
  Start(model::WriteGguf(model::TinyLlama3()));
  const std::string log = testing::internal::GetCapturedStderr();
  std::smatch found;
  ASSERT_TRUE(std::regex_search(
      log, found,
      std::regex("--prefill auto took (\\w+): .* (\\S+) ms exactly, and "
                 "(\\S+) ms progressively")))
      << log;
  const bool exact = found[1] == "exact";
  EXPECT_LE(std::stod(found[exact ? 2 : 3]), std::stod(found[exact ? 3 : 2]));
  EXPECT_EQ(engine->options().attention.ComputesProgressively(), !exact);
}

// A slot that no layer asks for, as for an open block, comes from the first.
class FirstLayerEvictor : public Evictor {
 public:
  using Evictor::Evictor;

 private:
  Queue& QueueOf(std::optional<int> layer) override {
    return queues_[layer.value_or(0)];
  }

  std::map<int, Queue> queues_;
};

TEST_F(CudaStep, OnlyALayerWithAbsentBlocksWaitsAndItsPartsAreGraphs) {
  options.cache.new_evictor = [](std::unique_ptr<EvictionPolicy> policy) {
    return std::make_unique<FirstLayerEvictor>(std::move(policy));
  };
  store.pool_bytes = 1 << 20;
  attention.threshold = 0.2;
  Start(model::WriteGguf({.layers = 4}));
  PrefillTo(640);
  const auto lacks_half_of_the_first_layer = [&] {
    v1::CacheCommand command;
    command.mutable_layers();
    const v1::CacheReport report = engine->Administer(command);
    return report.layers(0).resident_bytes() <
           report.layers(1).resident_bytes() / 2;
  };
  {
    std::vector<std::unique_ptr<Sequence>> others;
    const std::vector<int32_t> block(32);
    while (!lacks_half_of_the_first_layer()) {
      others.push_back(engine->NewSequence(attention).value());
      PSA_ASSERT_OK(
          engine->Step({{{others.back().get(), block, false, false}}}));
    }
  }
  // Steps go on until one needs no load, and has the graphs of those before.
  StandInCounts step = CountSteadyStep();
  for (int tries = 0; step.launches > 0 && tries < 20; ++tries)
    step = CountStep();
  EXPECT_EQ(step.launches, 0);
  EXPECT_EQ(step.graph_launches, 2);
  EXPECT_EQ(step.waits, 2);
}

TEST_F(CudaStep, OneGatherLoadsAllTheBlocksThatAreWantedFromRam) {
  constexpr int kWidth = 64, kStripes = 32, kWanted = 600;
  store.gpu_driver = &kernels::StandInDriver();
  store.pool_bytes = 4 << 20;
  const auto backend = store.gpu_driver->NewBackend(0).value();
  const auto own_link = kvstore::NewLocalLink(store).value();
  const auto manager =
      BlockManager::Open(
          *own_link,
          {.block_bytes = 4096,
           .stripe_layout = {kWidth, std::vector<int>(kWidth)},
           .gpu_driver = store.gpu_driver,
           .mover = std::get<kernels::DeviceKv>(backend->kv_access()).mover},
          {})
          .value();
  std::vector<StripeRef> stripes;
  while (stripes.size() < kStripes) {
    PSA_ASSERT_OK(manager->MakeRoom(kWidth));
    manager->Finish(stripes.emplace_back(manager->NewStripe(0)), std::nullopt);
  }
  BlockPool& pool = manager->pool();
  while (pool.Pump(/*wait=*/true)) {
  }
  std::vector<kvstore::BlockId> wanted;
  for (kvstore::BlockId block = 0; wanted.size() < kWanted; ++block) {
    if (!pool.Has(block)) pool.Pin(wanted.emplace_back(block));
  }
  EXPECT_EQ(Count([&] {
              while (pool.Pump(/*wait=*/true)) {
              }
            }).kernels,
            1);
  for (const kvstore::BlockId block : wanted) {
    EXPECT_TRUE(pool.Has(block));
    pool.Unpin(block);
  }
}

TEST_F(CudaStep, ExpertsThatDoNotFitGoToTheCpuAndALayerIsStillAGraph) {
  const std::string path = model::WriteRecordedModel("qwen35_moe.gguf");
  const auto used = [&] {
    return kernels::StandInOptions().memory_bytes -
           options.gpu_driver->FreeBytes(0).value();
  };
  GpuBudget budget;
  int64_t before_loading = 0;
  {
    options.gpu_driver = &kernels::StandInDriver();
    const auto gpu = options.gpu_driver->NewBackend(0).value();
    budget = GpuBudget::For(*model::Model::Open(path).value(), *gpu, options);
    before_loading = used();
  }
  Start(path);
  const int64_t whole = used();
  EXPECT_THAT(engine->device(), testing::Not(testing::HasSubstr("experts")));

  const int64_t memory =
      before_loading + budget.weights[2] + budget.working + budget.wanted_kv;
  Start(path, {.memory_bytes = memory});
  EXPECT_THAT(engine->device(),
              testing::HasSubstr("with the experts of 2 layers on cpu"));
  EXPECT_GE(whole - (memory - options.gpu_driver->FreeBytes(0).value()),
            budget.weights[0] - budget.weights[2]);
  PrefillTo(40);
  const StandInCounts step = CountSteadyStep();
  EXPECT_EQ(step.waits, 3);
  EXPECT_EQ(step.graph_launches, 3);
  EXPECT_EQ(step.launches, 0);
}

TEST_F(CudaStep, NothingGoesToRamWhileThePoolHasRoom) {
  Start(model::WriteGguf(model::TinyLlama3()));
  const int64_t at_first = CountStandInCalls().pinned_bytes;
  PrefillTo(1200);
  EXPECT_EQ(Tier(1).written_bytes(), 0U);
  EXPECT_EQ(CountStandInCalls().pinned_bytes, at_first);
}

TEST_F(CudaStep, AnotherThreadPinsRamAsTheCacheGrowsAndARefusalIsSurvived) {
  const std::string path = model::WriteGguf(model::TinyLlama3());
  store.host_bytes = 1 << 20;
  store.pool_bytes = 560 << 10;
  Start(path);
  const StandInCounts at_first = CountStandInCalls();
  EXPECT_LT(at_first.pinned_bytes, store.host_bytes * 3 / 4);
  PrefillTo(1800);
  EXPECT_GT(CountStandInCalls().pinned_bytes, at_first.pinned_bytes);
  EXPECT_EQ(CountStandInCalls().pinned_by_main_thread,
            at_first.pinned_by_main_thread);

  Start(path, {.pinnable_bytes = 200 << 10});
  testing::internal::CaptureStderr();
  PrefillTo(1650);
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

TEST_F(CudaStep, AWorkerThatRestartsCountsThePoolThatItLeftAsItsOwn) {
  store.pool_bytes = 0;
  options.gpu_driver = store.gpu_driver =
      &kernels::StandInDriver({.memory_bytes = 1 << 30});
  const std::shared_ptr<kvstore::Store> kept =
      kvstore::Store::Open(store).value();
  model =
      model::Model::Open(model::WriteRecordedModel("qwen35_moe.gguf")).value();
  for (int start = 0; start < 2; ++start) {
    const auto lease = kvstore::NewLocalLink(kept, 0);
    PSA_ASSERT_OK_AND_ASSIGN(const auto worker,
                             Engine::Create(*model, options, lease.get()));
    EXPECT_EQ(worker->device(), "cuda (GPU 0, stand-in, sm_80)");
    // So little is free that no model would be thought to fit.
    EXPECT_LE(options.gpu_driver->FreeBytes(0).value(), 512 << 20);
  }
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
