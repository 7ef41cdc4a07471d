// Whole models on the CUDA back end: on the stand-in, and on a GPU if there is
// one.

#include <algorithm>
#include <random>

#include "base/testing.h"
#include "kernels/cuda/loader.h"
#include "kernels/cuda/stand_in/stand_in.h"
#include "kernels/cuda/test_gpu.h"
#include "kernels/trial.h"
#include "kvstore/client/local_link.h"
#include "model/testing/tiny_model.h"
#include "psa/v1/cache.pb.h"
#include "worker/engine/engine.h"

namespace psa::worker {
namespace {

constexpr int kRoomy = 4 << 20;

struct Reply {
  std::vector<int32_t> tokens;
  std::vector<float> logits;
};

struct Outcome {
  Reply replies[2];
  v1::CacheStats stats;
  PoolBudget budget;
};

// Whether to use a real GPU.
class CudaEngine : public testing::TestWithParam<bool> {
 protected:
  void SetUp() override {
    if (!GetParam()) return;
    const absl::Status found = kernels::FindGpuForTest().status();
    if (absl::IsUnavailable(found)) GTEST_SKIP() << found.message();
    PSA_ASSERT_OK(found);
  }

  // Answers two prompts greedily. The shorter decodes while the longer is still
  // being read, so there are steps of every kind.
  Outcome Generate(const char* device, int64_t pool_bytes, uint32_t seed = 1) {
    options.device = device;
    options.gpu_driver = store.gpu_driver =
        GetParam() ? *kernels::LoadCudaDriver()
                   : &kernels::StandInDriver({.seed = seed});
    store.pool_bytes = pool_bytes;
    const auto link = kvstore::NewLocalLink(store).value();
    const auto engine = Engine::Create(*model, options, link.get()).value();

    std::mt19937 random(1);
    std::vector<int32_t> texts[2];
    std::unique_ptr<Sequence> sequences[2];
    for (int i = 0; i < 2; ++i) {
      while (std::ssize(texts[i]) < prompt_lengths[i])
        texts[i].push_back(random() % 256);
      sequences[i] = engine->NewSequence(attention).value();
    }
    Outcome outcome;
    while (outcome.replies[1].tokens.size() < 16) {
      std::vector<StepInput> inputs;
      for (int i = 0; i < 2; ++i) {
        const int at = sequences[i]->length();
        const int count = std::min<int>(61, std::ssize(texts[i]) - at);
        inputs.push_back({sequences[i].get(),
                          std::span(texts[i]).subspan(at, count),
                          /*decode=*/at >= prompt_lengths[i],
                          /*want_logits=*/at + count == std::ssize(texts[i])});
      }
      const std::span<StepOutput> outputs = engine->StepAll(inputs).value();
      for (int i = 0; i < 2; ++i) {
        const std::span<const float> logits = outputs[i].logits;
        if (logits.empty()) continue;
        Reply& reply = outcome.replies[i];
        texts[i].push_back(std::ranges::max_element(logits) - logits.begin());
        reply.tokens.push_back(texts[i].back());
        reply.logits.insert(reply.logits.end(), logits.begin(), logits.end());
      }
    }
    engine->WriteStats(outcome.stats);
    outcome.budget = engine->budget();
    return outcome;
  }

  // The smaller pool has `spare_bytes` more than its budget for what stays.
  void ExpectTheCpusTokensThroughAnyPool(const model::TinyModel& tiny,
                                         int spare_bytes) {
    model = model::Model::Open(model::WriteGguf(tiny)).value();
    const Outcome cpu = Generate("cpu", kRoomy);
    // The CPU rounds a sketch's scores, which moves its stop in a close call.
    const Outcome plain = Generate("reference", kRoomy);
    const Outcome roomy = Generate("cuda", kRoomy);
    const PoolBudget& budget = roomy.budget;
    const int64_t least = budget.resident.For(0) +
                          budget.resident.For(options.max_context) +
                          budget.step + spare_bytes;
    const Outcome tight = Generate("cuda", least, /*seed=*/2);
    EXPECT_EQ(roomy.stats.tiers(0).misses(), 0U);
    EXPECT_EQ(tight.stats.tiers(0).name(), "gpu");
    EXPECT_GT(tight.stats.tiers(0).misses(), 50U);
    EXPECT_EQ(tight.stats.tiers(1).misses() > 0, store.host_bytes < kRoomy);
    for (int i = 0; i < 2; ++i) {
      EXPECT_EQ(tight.replies[i].tokens, cpu.replies[i].tokens);
      EXPECT_LT(kernels::RelativeError(tight.replies[i].logits,
                                       plain.replies[i].logits),
                5e-3);
      EXPECT_EQ(kernels::LargestDifference(tight.replies[i].logits,
                                           roomy.replies[i].logits),
                0);
    }
  }

  const int prompt_lengths[2] = {3, 600};
  // CUDA reads whole blocks in any case.
  kernels::AttentionSettings attention = {
      .threshold = 0.9, .whole_blocks = true, .always_dense_blocks = 16};
  EngineOptions options = {.threads = 1,
                           .kv_type = "f16",
                           .max_context = 640,
                           .max_step_tokens = 64};
  kvstore::StoreOptions store = {.host_bytes = kRoomy,
                                 .spill_dir = testing::TempDir()};
  std::unique_ptr<model::Model> model;
};

TEST_P(CudaEngine, LlamaGivesTheCpusTokensThroughAPoolThatEvicts) {
  ExpectTheCpusTokensThroughAnyPool(model::TinyLlama3(), 32 << 10);
}

TEST_P(CudaEngine, SoDoesGemmaWithEightBitsAndThePapersRule) {
  options.kv_type = "q8";
  attention.summary = "cuboid-mean";
  model::TinyModel tiny = model::TinyGemma3();
  tiny.layers = 6;
  ExpectTheCpusTokensThroughAnyPool(tiny, 0);
}

TEST_P(CudaEngine, SoDoesQwenDenselyWithTheDiskBehindTheHost) {
  attention.mode = AttentionMode::kDense;
  store.host_bytes = 24 * 4096;
  model::TinyModel tiny = model::TinyQwen2();
  tiny.type = TensorType::kF16;
  ExpectTheCpusTokensThroughAnyPool(tiny, 32 << 10);
}

INSTANTIATE_TEST_SUITE_P(, CudaEngine, testing::Bool(), [](const auto& info) {
  return info.param ? "Gpu" : "StandIn";
});

}  // namespace
}  // namespace psa::worker
