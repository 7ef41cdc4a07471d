// Whole models on the CUDA back end: on the stand-in, and on a GPU if there is
// one.

#include <algorithm>
#include <random>

#include "absl/strings/match.h"
#include "base/testing.h"
#include "kernels/cuda/stand_in/stand_in.h"
#include "kernels/cuda/test_gpu.h"
#include "kernels/trial.h"
#include "kvstore/client/local_link.h"
#include "model/testing/recorded_model.h"
#include "model/testing/tiny_model.h"
#include "psa/v1/cache.pb.h"
#include "worker/engine/engine.h"

namespace psa::worker {
namespace {

constexpr int kRoomy = 32 << 20;

struct Reply {
  std::vector<int32_t> tokens;
  std::vector<float> logits;
  // For each token, over all layers.
  std::vector<int64_t> blocks_read;
};

struct Outcome {
  Reply replies[2];
  v1::CacheStats stats;
  PoolBudget budget;
  std::string device;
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
  // being read, so there are steps of every kind. With a `leader` the text goes
  // on with its tokens, so that the logits stay comparable after a near tie.
  Outcome Generate(const char* device, int64_t pool_bytes, uint32_t seed = 1,
                   const Outcome* leader = nullptr) {
    options.device = device;
    options.gpu_driver = store.gpu_driver =
        GetParam() ? *kernels::FindGpuForTest()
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
        const int count = std::min<int>(chunk, std::ssize(texts[i]) - at);
        inputs.push_back({sequences[i].get(),
                          std::span(texts[i]).subspan(at, count),
                          /*decode=*/at >= prompt_lengths[i],
                          /*logit_rows=*/at + count == std::ssize(texts[i])});
      }
      const std::span<StepOutput> outputs = engine->Step(inputs).value();
      for (int i = 0; i < 2; ++i) {
        const std::span<const float> logits = outputs[i].logits;
        if (logits.empty()) continue;
        Reply& reply = outcome.replies[i];
        reply.tokens.push_back(std::ranges::max_element(logits) -
                               logits.begin());
        texts[i].push_back((leader != nullptr ? leader->replies[i] : reply)
                               .tokens[reply.tokens.size() - 1]);
        reply.logits.insert(reply.logits.end(), logits.begin(), logits.end());
        reply.blocks_read.push_back(0);
        for (const LayerReads& reads : outputs[i].reads)
          reply.blocks_read.back() += reads.blocks_read;
      }
    }
    engine->WriteStats(outcome.stats);
    outcome.budget = engine->budget();
    outcome.device = engine->device();
    return outcome;
  }

  // The smaller pool is the least that its budget allows.
  void ExpectTheCpusTokensThroughAnyPool(const std::string& path) {
    model = model::Model::Open(path).value();
    // The CPU rounds a sketch's scores, which moves its stop in a close call.
    const Outcome plain = Generate("reference", kRoomy);
    const Outcome cpu = Generate("cpu", kRoomy, 1, &plain);
    const Outcome roomy = Generate("cuda", kRoomy, 1, &plain);
    const PoolBudget& budget = roomy.budget;
    const int64_t least =
        budget.resident.For(0) + budget.resident.For(options.max_context) +
        budget.step + (spare_slots ? kRoomy - budget.pool : 0);
    const Outcome tight = Generate("cuda", least, /*seed=*/2, &plain);
    EXPECT_EQ(roomy.stats.tiers(0).misses(), 0U);
    EXPECT_EQ(tight.stats.tiers(0).name(), "gpu");
    EXPECT_GT(tight.stats.tiers(0).misses(), 50U);
    EXPECT_EQ(tight.stats.tiers(1).misses() > 0, store.host_bytes < kRoomy);
    for (int i = 0; i < 2; ++i) {
      ExpectTheSameTokens(tight.replies[i], plain.replies[i], plain.replies[i]);
      ExpectTheSameTokens(tight.replies[i], cpu.replies[i], plain.replies[i]);
      EXPECT_LT(kernels::RelativeError(tight.replies[i].logits,
                                       plain.replies[i].logits),
                tolerance);
      EXPECT_EQ(kernels::LargestDifference(tight.replies[i].logits,
                                           roomy.replies[i].logits),
                0);
    }
  }

  // A step in which `b` stopped elsewhere than the reference did says nothing
  // about `a`.
  void ExpectTheSameTokens(const Reply& a, const Reply& b,
                           const Reply& plain) const {
    const size_t vocabulary = plain.logits.size() / plain.tokens.size();
    for (size_t step = 0; step < plain.tokens.size(); ++step) {
      if (a.tokens[step] == b.tokens[step] ||
          b.blocks_read[step] != plain.blocks_read[step])
        continue;
      const float* const logits = &plain.logits[step * vocabulary];
      EXPECT_LT(std::abs(logits[a.tokens[step]] - logits[b.tokens[step]]),
                near_tie * logits[plain.tokens[step]])
          << step;
    }
  }

  // Quantised weights meet 8-bit activations, and a prefill's plan has close
  // calls. Tests of those raise these two. Tokens may differ only if the
  // reference puts them within `near_tie` of each other, over its best logit.
  double tolerance = 5e-3;
  double near_tie = 0;
  // For reading. Summaries that are smaller than the budget's leave room
  // enough.
  bool spare_slots = true;
  int prompt_lengths[2] = {3, 600};
  int chunk = 61;
  // CUDA reads whole blocks in any case.
  AttentionSettings attention = {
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
  ExpectTheCpusTokensThroughAnyPool(model::WriteGguf(model::TinyLlama3()));
}

TEST_P(CudaEngine, SoDoesGemmaWithEightBitsAndThePapersRule) {
  options.kv_type = "q8";
  attention.summary = "cuboid-mean";
  spare_slots = false;
  options.max_context = 768;
  prompt_lengths[1] = 728;
  model::TinyModel tiny = model::TinyGemma3();
  tiny.layers = 6;
  ExpectTheCpusTokensThroughAnyPool(model::WriteGguf(tiny));
}

TEST_P(CudaEngine, SoDoStoredSketches) {
  options.kv_type = "k6v4";
  // A value that the two round to different levels moves by a whole step.
  tolerance = near_tie = 0.03;
  ExpectTheCpusTokensThroughAnyPool(model::WriteGguf(model::TinyLlama3()));
}

TEST_P(CudaEngine, SoDoesQwenDenselyWithTheDiskBehindTheHost) {
  attention.mode = AttentionMode::kDense;
  store.host_bytes = 24 * 4096;
  model::TinyModel tiny = model::TinyQwen2();
  tiny.type = TensorType::kF16;
  ExpectTheCpusTokensThroughAnyPool(model::WriteGguf(tiny));
}

TEST_P(CudaEngine, SoDoesProgressivePrefill) {
  options.kv_type = "q8";
  options.max_step_tokens = 128;
  chunk = 64;
  tolerance = near_tie = 0.03;
  attention.exact_prefill_blocks = 4;
  // Prefill's rounding can move a decode's stop, which must then weigh little.
  attention.threshold = 0.99;
  ExpectTheCpusTokensThroughAnyPool(model::WriteGguf(model::TinyQwen3()));
}

TEST_P(CudaEngine, SoDoesEachLaterFamily) {
  chunk = 29;
  options.max_step_tokens = 32;
  attention.always_dense_blocks = 4;
  for (const char* name :
       {"mixtral", "qwen3_moe_mixed", "qwen35", "qwen35_moe.gguf", "ministral3",
        "gemma4_edge", "gemma4_moe.gguf", "gpt_oss_mxfp4.gguf", "smollm3",
        "qwen3_vl_moe", "qwen3_next.gguf", "muse_glimmer.gguf"}) {
    SCOPED_TRACE(name);
    const bool quantised =
        absl::StrContains(name, "mixed") || absl::StrContains(name, "mxfp4");
    tolerance = near_tie = quantised ? 0.08 : 5e-3;
    // That one has few and large blocks.
    prompt_lengths[1] = name == std::string("gemma4_moe.gguf") ? 900 : 400;
    options.max_context = prompt_lengths[1] + 48;
    ExpectTheCpusTokensThroughAnyPool(model::WriteRecordedModel(name));
  }
}

TEST_P(CudaEngine, SoDoMixturesWithSomeOrAllExpertsOnTheCpu) {
  chunk = 29;
  options.max_step_tokens = 32;
  prompt_lengths[1] = 70;
  for (const auto& [name, layers] : {std::pair("qwen35_moe.gguf", 2),
                                     {"gemma4_moe.gguf", 1},
                                     {"gpt_oss_mxfp4.gguf", 99}}) {
    SCOPED_TRACE(name);
    model = model::Model::Open(model::WriteRecordedModel(name)).value();
    options.cpu_moe_layers = layers;
    const Outcome plain = Generate("reference", kRoomy);
    const Outcome split = Generate("cuda", kRoomy, 1, &plain);
    EXPECT_THAT(split.device, testing::HasSubstr("with the experts of"));
    for (int i = 0; i < 2; ++i) {
      EXPECT_LT(kernels::RelativeError(split.replies[i].logits,
                                       plain.replies[i].logits),
                absl::StrContains(name, "mxfp4") ? 0.08 : tolerance);
    }
  }
}

INSTANTIATE_TEST_SUITE_P(, CudaEngine, testing::Bool(), [](const auto& info) {
  return info.param ? "Gpu" : "StandIn";
});

}  // namespace
}  // namespace psa::worker
