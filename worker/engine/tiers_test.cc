// The engine with pools smaller than its KV, and with the prefix cache.

#include <filesystem>
#include <fstream>

#include "base/test_files.h"
#include "base/testing.h"
#include "kvstore/format/stripe.h"
#include "model/testing/tiny_model.h"
#include "psa/v1/cache.pb.h"
#include "worker/cache/tiers/unruly_io.h"
#include "worker/engine/engine.h"
#include "worker/engine/test_engine.h"

namespace psa::worker {
namespace {

namespace fs = std::filesystem;

class TiersTest : public CachingEngineTest {
 protected:
  // Damages a cached prompt's file of blocks at `offsets`, the first of which
  // belongs to its sixth block.
  void ExpectRepairOfDamageAt(const std::vector<int>& offsets) {
    store.cache_dir = NewTestFolder();
    const Tokens prompt = Text(700);
    Start(model::TinyModel());
    const Answer cold = Ask(prompt);
    Stop();
    for (const auto& file : fs::directory_iterator(store.cache_dir)) {
      if (file.path().extension() != ".blocks") continue;
      for (const int offset : offsets)
        std::fstream(file.path()).seekp(offset) << "damage";
    }
    Restart();
    EXPECT_THAT(Ask(prompt).status,
                FailsWith(absl::StatusCode::kDataLoss, "damaged"));
    const Answer repaired = Ask(prompt);
    EXPECT_EQ(repaired.cached, 5 * 32);
    EXPECT_EQ(repaired.logits, cold.logits);
    Restart();
    EXPECT_EQ(Ask(prompt).logits, cold.logits);
    EXPECT_EQ(Stats().damaged_blocks(), 0U);
  }
};

TEST_F(TiersTest, NoBitDependsOnThePoolThePolicyOrTheTimingOfLoads) {
  // Two layers of two heads, and 96 blocks in each.
  constexpr int kBlocks = 4 * 96;
  const Tokens prompt = Text(96 * 32 - 20);
  Start(model::TinyModel());
  const Answer sparse = Ask(prompt, 24);
  const Answer dense = Ask(prompt, 3, {.mode = AttentionMode::kDense});
  // Besides the blocks, a pool holds the summaries.
  const int resident = 4 * 11;
  int seed = 0;
  for (const char* eviction : {"frequency", "lru", "fifo"}) {
    for (const int percent : {100, 25, 5}) {
      SCOPED_TRACE(testing::Message() << eviction << " " << percent);
      options.cache = {.eviction = eviction, .io_uring = ++seed % 2 == 0};
      UnrulyIo::Install(options.cache, seed);
      store.pool_bytes = (resident + kBlocks * percent / 100 + 9) *
                         (4096 + sizeof(kvstore::SlotTag));
      Restart();
      EXPECT_EQ(Ask(prompt, 24).logits, sparse.logits);
      EXPECT_EQ(Ask(prompt, 3, {.mode = AttentionMode::kDense}).logits,
                dense.logits);
      EXPECT_EQ(Stats().tiers(0).misses() > 0, percent < 100);
    }
  }
}

TEST_F(TiersTest, NorWithWindowsFewerBitsOrShortLoads) {
  const Tokens prompt = Text(1100);
  for (const char* kv_type : {"f16", "q8", "k6v4"}) {
    options.kv_type = kv_type;
    options.cache = {};
    store.pool_bytes = 64 << 20;
    Start(model::TinyGemma3());
    const Answer roomy = Ask(prompt, 30);
    const PoolBudget budget = engine->budget();
    store.pool_bytes =
        (budget.resident.For(1130) + budget.step) * 11 / 10 + 8 * 8192;
    for (const int ahead : {4, 1000}) {
      options.cache = {.max_blocks_ahead = ahead};
      UnrulyIo::Install(options.cache, 1);
      Restart();
      EXPECT_EQ(Ask(prompt, 30).logits, roomy.logits) << kv_type << ahead;
      EXPECT_GT(Stats().tiers(0).misses(), 0U);
    }
  }
}

TEST_F(TiersTest, ACachedPrefixGivesTheSameBitsAsAColdOne) {
  options.max_step_tokens = 96;
  for (const auto& [tiny, kv_type] : {std::pair(model::TinyLlama3(), "f16"),
                                      {model::TinyLlama3(), "q8"},
                                      {model::TinyGemma3(), "q8"},
                                      {model::TinyLlama3(), "k6v4"},
                                      {model::TinyGemma3(), "k6v4"},
                                      {model::TinyMistral(), "f16"}}) {
    options.kv_type = kv_type;
    Start(tiny);
    Tokens prompt = Text(700);
    const Answer cold = Ask(prompt);
    EXPECT_EQ(cold.cached, 0);
    const Answer again = Ask(prompt);
    EXPECT_EQ(again.cached, 672);
    EXPECT_EQ(again.logits, cold.logits);

    prompt[330] ^= 1;
    const Answer forked = Ask(prompt);
    EXPECT_EQ(forked.cached, 320);
    const Answer salted = Ask(prompt, 2, Sparse(), "tenant");
    EXPECT_EQ(salted.cached, 0);
    EXPECT_EQ(forked.logits, salted.logits);
    // The last token is always computed, for its logits.
    EXPECT_EQ(Ask(Text(64)).cached, 32);
    EXPECT_EQ(engine->pool_used_bytes(), 0);
  }
}

TEST_F(TiersTest, RequestsAboutOneDocumentShareItsSummaries) {
  const Tokens prompt = Text(99 * 32 + 1);
  Start(model::TinyModel());
  const Answer cold = Ask(prompt);
  auto first = engine->NewSharingSequence(Sparse(), "", prompt).value();
  const int64_t for_one = engine->pool_used_bytes();
  auto second = engine->NewSharingSequence(Sparse(), "", prompt).value();
  // Two layers of two heads. In each, nine summaries fill a slot.
  EXPECT_EQ(for_one, 4 * (99 + 11) * 4096);
  EXPECT_EQ(engine->pool_used_bytes(), for_one);
  first.reset();
  second.reset();
  EXPECT_EQ(Ask(prompt).logits, cold.logits);
  EXPECT_EQ(engine->pool_used_bytes(), 0);

  v1::CacheCommand command;
  command.mutable_evict()->set_all(true);
  engine->Administer(command);
  EXPECT_EQ(Stats().tiers(0).used_bytes(), 0U);
}

TEST_F(TiersTest, AnIdlePoolKeepsSummariesBeforeBlocks) {
  // Each document has 44 slots of summaries and 396 of blocks. The summaries
  // of all six pass a quarter of the pool.
  store.pool_bytes = 1000 * (4096 + sizeof(kvstore::SlotTag));
  Start(model::TinyModel());
  for (int document = 0; document < 6; ++document)
    PSA_ASSERT_OK(Ask(Text(99 * 32 + 1, document)).status);
  for (int document = 0; document < 6; ++document) {
    const auto sequence =
        engine->NewSharingSequence(Sparse(), "", Text(99 * 32 + 1, document))
            .value();
    EXPECT_EQ(sequence->tables().all()[0].summarized, 99) << document;
  }
}

TEST_F(TiersTest, NoRequestGetsSummariesOfAnotherKind) {
  const Tokens prompt = Text(100 * 32 + 1);
  AttentionSettings sketch = Sparse(), ranges = Sparse();
  sketch.prefill = PrefillMode::kExact;
  ranges.summary = "min-max";
  for (const char* kv_type : {"f16", "k6v4"}) {
    options.kv_type = kv_type;
    Start(model::TinyModel());
    const Answer by_sketch = Ask(prompt, 2, sketch);
    Restart();
    const Answer by_ranges = Ask(prompt, 2, ranges);
    for (int round = 0; round < 2; ++round) {
      EXPECT_EQ(Ask(prompt, 2, sketch).logits, by_sketch.logits);
      EXPECT_EQ(Ask(prompt, 2, ranges).logits, by_ranges.logits);
    }
    EXPECT_NE(by_sketch.logits, by_ranges.logits);
  }
}

TEST_F(TiersTest, AHitNeedsItsWholeWindowAndNoMore) {
  model::TinyModel tiny = model::TinyMistral();
  tiny.sliding_window = 64;
  tiny.kv_heads = 2;
  store.disk_bytes = 0;
  // Room for the last few of the prompt's 20 stripes.
  store.pool_bytes = 50 * (4096 + sizeof(kvstore::SlotTag));
  Start(tiny);
  const Tokens prompt = Text(650);
  const Answer cold = Ask(prompt);
  const Answer again = Ask(prompt);
  EXPECT_EQ(again.cached, 640);
  EXPECT_EQ(again.logits, cold.logits);
  EXPECT_EQ(Ask(Text(200)).cached, 0);
}

TEST_F(TiersTest, ADiskCacheServesOnlyTheSameWeightsAndKvType) {
  store.cache_dir = NewTestFolder();
  const Tokens prompt = Text(700);
  Start(model::TinyModel());
  const Answer cold = Ask(prompt);
  Restart();
  const Answer warm = Ask(prompt);
  EXPECT_EQ(warm.cached, 672);
  EXPECT_EQ(warm.logits, cold.logits);

  options.kv_type = "q8";
  Restart();
  EXPECT_EQ(Ask(prompt).cached, 0);
  options.kv_type = "f16";
  Stop();
  // One weight, which the model's fingerprint does not sample.
  const std::string path = model::WriteGguf(model::TinyModel());
  std::fstream(path).seekp(fs::file_size(path) - 100) << '\1';
  const std::string fingerprint = model->Fingerprint();
  model = model::Model::Open(path).value();
  ASSERT_EQ(model->Fingerprint(), fingerprint);
  Restart();
  EXPECT_EQ(Ask(prompt).cached, 0);
}

TEST_F(TiersTest, TheKvTypeIsTheOneThatTheDiskHolds) {
  store.cache_dir = NewTestFolder();
  const Tokens prompt = Text(100);
  // Files with no blocks do not count.
  Start(model::TinyModel());
  for (const char* stored : {"k6v4", "q8", "f16"}) {
    options.kv_type = stored;
    Restart();
    EXPECT_EQ(Ask(prompt).cached, 0);
    options.kv_type = "auto";
    Restart();
    EXPECT_EQ(engine->options().kv_type, stored);
    EXPECT_EQ(Ask(prompt).cached, 96);
  }
  Start(model::TinyLlama3());
  EXPECT_EQ(engine->options().kv_type, "q8");
}

TEST_F(TiersTest, ADamagedBlockLosesItsSequenceAndIsComputedAgain) {
  ExpectRepairOfDamageAt({5 * 4 * 4096 + 5000, 9 * 4 * 4096 + 5000});
}

TEST_F(TiersTest,
       StoredSketchesStayInThePoolAndComeFromDiskWithoutTheirBlocks) {
  // Two layers of two heads. A slot has a block, or two sketches.
  constexpr int kBlocks = 4 * 96, kSlotBytes = 1024;
  options.kv_type = "k6v4";
  store.cache_dir = NewTestFolder();
  const Tokens prompt = Text(96 * 32 + 1);
  Start(model::TinyModel());
  const Answer cold = Ask(prompt, 8);
  EXPECT_EQ(engine->budget().whole.per_token * 96 * 32,
            kBlocks * 3 / 2 * kSlotBytes);
  store.pool_bytes =
      (kBlocks / 2 + 40) * (kSlotBytes + sizeof(kvstore::SlotTag));
  for (const int seed : {1, 2}) {
    UnrulyIo::Install(options.cache, seed);
    Restart();
    auto held = engine->NewSharingSequence(Sparse(), "", prompt).value();
    EXPECT_EQ(held->length(), 96 * 32);
    EXPECT_EQ(engine->pool_used_bytes(), kBlocks / 2 * kSlotBytes);
    EXPECT_EQ(Ask(prompt, 8).logits, cold.logits);
    // Another document's sketches do not fit beside these, until they are idle.
    const Tokens other = Text(60 * 32 + 1, 7);
    if (seed == 2) {
      EXPECT_THAT(engine->NewSharingSequence(Sparse(), "", other),
                  FailsWith(absl::StatusCode::kResourceExhausted, "is full"));
    }
    held.reset();
    EXPECT_EQ(Ask(other).cached, seed == 2 ? 60 * 32 : 0);
    EXPECT_EQ(Ask(prompt, 8).logits, cold.logits);
  }
}

TEST_F(TiersTest, TheLongestContextLeavesRoomOnDiskForItsSketches) {
  options.kv_type = "k6v4";
  store.pool_bytes = 200 << 10;
  store.disk_bytes = 300 << 10;
  Start(model::TinyModel());
  // Each 32 tokens take 6 KiB there, and a little of the index.
  const int longest = engine->options().max_context;
  EXPECT_NEAR(longest, 300.0 / 6 * 32, 100);
  PSA_ASSERT_OK(Ask(Text(longest - 2)).status);
}

TEST_F(TiersTest, ADamagedSketchIsComputedAgainToo) {
  options.kv_type = "k6v4";
  // Each 32 tokens have two records of blocks, and then one of sketches.
  ExpectRepairOfDamageAt({(3 * 5 + 2) * 2 * 1024 + 9});
}

// The folder was written by the release that brought format version 1, for
// these models and this text, and its k6v4 files by the release that brought
// that type. It must open in every later one.
TEST_F(TiersTest, OpensACacheOfFormatOne) {
  store.cache_dir = NewTestFolder();
  for (const auto& file :
       fs::directory_iterator("worker/engine/testdata/cache_v1"))
    fs::copy(file.path(), store.cache_dir);
  model::TinyModel windowed = model::TinyGemma3();
  windowed.kv_heads = 1;
  for (const auto& [tiny, kv_type] :
       {std::pair(model::TinyModel(), "f16"), std::pair(windowed, "q8"),
        std::pair(model::TinyModel(), "auto"), std::pair(windowed, "auto"),
        std::pair(model::TinyModel(), "k6v4")}) {
    options.kv_type = kv_type;
    Start(tiny);
    const Answer warm = Ask(Text(70), 2, {}, "salt");
    EXPECT_EQ(warm.cached, 64);
    EXPECT_THAT(warm.logits.at(2), testing::Pointwise(testing::FloatNear(0.02),
                                                      Ask(Text(70)).logits[2]));
  }
}

}  // namespace
}  // namespace psa::worker
