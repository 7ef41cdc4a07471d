// What experts, recurrent layers and sliding windows ask of batches and of the
// cache.

#include <cstring>
#include <filesystem>
#include <fstream>
#include <map>

#include "absl/strings/str_replace.h"
#include "base/test_files.h"
#include "model/testing/recorded_model.h"
#include "worker/engine/test_engine.h"

namespace psa::worker {
namespace {

class FamilyCacheTest : public CachingEngineTest {
 protected:
  FamilyCacheTest() {
    options.kv_type = "auto";
    options.max_step_tokens = 160;
  }

  // The logits must be those of a prompt that finds nothing.
  int CachedOf(const Tokens& prompt) {
    const Answer answer = Ask(prompt);
    const Answer cold = Ask(prompt, 2, Sparse(), std::to_string(++salts_));
    EXPECT_EQ(cold.cached, 0);
    EXPECT_EQ(answer.logits, cold.logits);
    return answer.cached;
  }

  int64_t CachedBytes() {
    v1::CacheCommand list;
    list.mutable_list();
    return engine->Administer(list).prompts(0).pool_bytes();
  }

 private:
  int salts_ = 0;
};

Tokens Join(Tokens first, const Tokens& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

class EachFamilyTest : public FamilyCacheTest,
                       public testing::WithParamInterface<std::string> {
 protected:
  EachFamilyTest() { Open(model::WriteRecordedModel(GetParam())); }

  Logits LogitsOf(const StepInput& input) {
    const auto logits = engine->Step({&input, 1}).value()[0].logits;
    return {logits.begin(), logits.end()};
  }
};

TEST_P(EachFamilyTest, ACachedPrefixGivesTheSameBitsFromThePoolAndTheDisk) {
  store.cache_dir = NewTestFolder();
  for (const char* kv_type : {"q8", "k6v4"}) {
    SCOPED_TRACE(kv_type);
    options.kv_type = kv_type;
    Restart();
    const Tokens prompt = Text(250);
    const Answer cold = Ask(prompt);
    for (const bool restart : {false, true}) {
      if (restart) Restart();
      const Answer warm = Ask(prompt);
      EXPECT_EQ(warm.cached, 224);
      EXPECT_EQ(warm.logits, cold.logits);
      EXPECT_EQ(engine->pool_used_bytes(), 0);
    }
  }
}

TEST_P(EachFamilyTest, OthersInTheBatchChangeNothingAndAForkIsItsParent) {
  const Tokens first = Text(95), second = Text(70, 2), token = {5};
  const auto fresh = [&] { return engine->NewSequence({}).value(); };
  const auto parent = fresh(), other = fresh(), prefilling = fresh();
  LogitsOf({parent.get(), first});
  const Logits prefilled = LogitsOf({other.get(), second});
  const auto fork = engine->Fork(*parent, {}).value();
  const auto other_fork = engine->Fork(*other, {}).value();
  const Logits alone[] = {LogitsOf({parent.get(), token, true}), prefilled,
                          LogitsOf({other.get(), token, true})};
  const StepInput inputs[] = {{fork.get(), token, true},
                              {prefilling.get(), second},
                              {other_fork.get(), token, true}};
  PSA_ASSERT_OK_AND_ASSIGN(const auto outputs, engine->Step(inputs));
  for (int i = 0; i < 3; ++i)
    EXPECT_TRUE(std::ranges::equal(outputs[i].logits, alone[i])) << i;
}

INSTANTIATE_TEST_SUITE_P(All, EachFamilyTest,
                         testing::Values("mixtral", "qwen3_moe.gguf", "qwen35",
                                         "qwen35_moe.gguf", "ministral3",
                                         "gemma4_edge", "gemma4_moe.gguf",
                                         "gpt_oss_mxfp4.gguf", "qwen3_vl_moe",
                                         "qwen3_next.gguf", "muse_glimmer",
                                         "inkling2_loop.gguf"),
                         [](const auto& info) {
                           return absl::StrReplaceAll(info.param, {{".", "_"}});
                         });

// Disk caches are filed under a hash of the weights in the order of their
// loading. These are the names that released versions gave each family's files.
TEST_F(FamilyCacheTest, EveryFamilyKeepsTheIdentityOfItsCache) {
  const std::map<std::string, std::string> released = {
      {"gemma3", "psa-73207dc011a8"},
      {"gemma4_edge", "psa-89564e1552d4"},
      {"gemma4_edge.gguf", "psa-3ed6ba61da5d"},
      {"gemma4_moe", "psa-0460f66e7793"},
      {"gemma4_moe.gguf", "psa-46f5fb82dd31"},
      {"gemma4_unified", "psa-b6ebe1e32133"},
      {"gpt_oss", "psa-dd9e5888e56f"},
      {"gpt_oss.gguf", "psa-46438887faeb"},
      {"gpt_oss_mxfp4", "psa-97bd18e6a7f8"},
      {"gpt_oss_mxfp4.gguf", "psa-337d809b8535"},
      {"inkling2", "psa-03544f5b30b3"},
      {"inkling2.gguf", "psa-d933241120b3"},
      {"inkling2_loop", "psa-0f6852baf2f7"},
      {"inkling2_loop.gguf", "psa-baaad0abe378"},
      {"inkling2_packed", "psa-94b6da7ceb55"},
      {"llama", "psa-bf2994c65c16"},
      {"ministral3", "psa-11075a63ec95"},
      {"ministral3.gguf", "psa-82f07fec59c4"},
      {"mistral", "psa-c6693d0eb8fb"},
      {"mixtral", "psa-16c813edeb98"},
      {"mixtral.gguf", "psa-1482ea3e5b06"},
      {"muse_glimmer", "psa-df26c36f02c9"},
      {"muse_glimmer.gguf", "psa-1fb607253431"},
      {"qwen2", "psa-589d8b1699a9"},
      {"qwen3", "psa-1713508828f1"},
      {"qwen35", "psa-ecc3d7facce8"},
      {"qwen35.gguf", "psa-0d6182f8f704"},
      {"qwen35_moe", "psa-1996e415713c"},
      {"qwen35_moe.gguf", "psa-f631742f23be"},
      {"qwen3_moe", "psa-42d5afa9927f"},
      {"qwen3_moe.gguf", "psa-61bfd5257ad1"},
      {"qwen3_moe_mixed", "psa-79c4acb07a6a"},
      {"qwen3_next", "psa-aba965e9e257"},
      {"qwen3_next.gguf", "psa-1632e5ec5b2e"},
      {"qwen3_vl", "psa-0b2fee15809c"},
      {"qwen3_vl.gguf", "psa-7ef01cf9278e"},
      {"qwen3_vl_moe", "psa-04cbc04e6284"},
      {"qwen3_vl_moe.gguf", "psa-de0fcfdc9b5f"},
      {"smollm3", "psa-3a7d2adb5f73"},
      {"smollm3.gguf", "psa-5ccf04c75e42"},
  };
  std::map<std::string, std::string> paths, found;
  for (const std::string& name : model::RecordedModelNames())
    paths[name] = model::WriteRecordedModel(name);
  paths["llama"] = model::WriteGguf(model::TinyLlama3());
  paths["mistral"] = model::WriteGguf(model::TinyMistral());
  paths["qwen2"] = model::WriteGguf(model::TinyQwen2());
  paths["qwen3"] = model::WriteGguf(model::TinyQwen3());
  paths["gemma3"] = model::WriteGguf(model::TinyGemma3());
  for (const auto& [name, path] : paths) {
    store.cache_dir = NewTestFolder();
    Open(path);
    for (const auto& file :
         std::filesystem::directory_iterator(store.cache_dir)) {
      if (file.path().extension() == ".index")
        found[name] = file.path().stem().string().substr(0, 16);
    }
  }
  EXPECT_EQ(found.size(), released.size());
  for (const auto& [name, identity] : found)
    EXPECT_THAT(released, testing::Contains(testing::Pair(name, identity)));
}

TEST_F(FamilyCacheTest, ProgressiveAttentionServesTheFullLayers) {
  for (const char* name :
       {"qwen35", "gpt_oss", "gemma4_edge", "muse_glimmer", "inkling2_loop"}) {
    SCOPED_TRACE(name);
    Open(model::WriteRecordedModel(name));
    const Tokens prompt = Text(420);
    const Logits dense =
        Ask(prompt, 1, {.mode = AttentionMode::kDense}).logits[1];
    EXPECT_NE(
        Ask(prompt, 1, {.threshold = 0.4, .always_dense_blocks = 0}).logits[1],
        dense);
    EXPECT_THAT(Ask(prompt, 1, {.threshold = 0.9999, .always_dense_blocks = 0})
                    .logits[1],
                testing::Pointwise(testing::FloatNear(0.005), dense));
  }
}

TEST_F(FamilyCacheTest, ARecurrentModelResumesNearWhereAPromptParts) {
  Open(model::WriteRecordedModel("qwen35"));
  const Tokens document = Text(1400);
  const Tokens first = Join(document, Text(60, 2));
  Ask(first);
  // The next turn, whose template drops the opening of the reply's thoughts.
  EXPECT_EQ(CachedOf(Join({first.begin(), first.end() - 3}, Text(90, 3))),
            1440);
  // A second question finds a checkpoint before the first, and leaves one just
  // there.
  EXPECT_EQ(CachedOf(Join(document, Text(200, 4))), 1312);
  EXPECT_EQ(CachedOf(Join(document, Text(300, 5))), 1376);
  // An edit in the middle.
  EXPECT_EQ(CachedOf(Join({first.begin(), first.begin() + 1100}, Text(9, 6))),
            1024);
}

TEST_F(FamilyCacheTest, ADamagedCheckpointGivesWayToAnEarlierOne) {
  store.cache_dir = NewTestFolder();
  Open(model::WriteRecordedModel("qwen35"));
  const Tokens prompt = Text(250);
  const Answer cold = Ask(prompt);
  Stop();
  // Of the records that end with a block, those of the state come last.
  for (const auto& file :
       std::filesystem::directory_iterator(store.cache_dir)) {
    if (file.path().extension() != ".index") continue;
    const std::string index = ReadTestFile(file.path());
    const auto number_at = [&](size_t at) {
      uint32_t number = 0;
      std::memcpy(&number, &index.at(at), sizeof number);
      return number;
    };
    const size_t width = number_at(12), entry = 64 + 8 * width;
    size_t record = (index.size() - 64) / entry - 1;
    while (number_at(64 + record * entry + 40) != 224) --record;
    std::fstream(std::filesystem::path(file).replace_extension(".blocks"))
            .seekp(record * width * number_at(20))
        << "damage";
  }
  Restart();
  for (const int cached : {96, 224}) {
    const Answer answer = Ask(prompt);
    EXPECT_EQ(answer.cached, cached);
    EXPECT_EQ(answer.logits, cold.logits);
  }
}

TEST_F(FamilyCacheTest, CheckpointsGiveWayInASmallPool) {
  Open(model::WriteRecordedModel("qwen35"));
  const Tokens prompt = Text(500);
  const Answer roomy = Ask(prompt);
  options.max_context = 512;
  store.disk_bytes = 0;
  store.pool_bytes = engine->budget().whole.For(512) * 11 / 10;
  Restart();
  for (int i = 0; i < 2; ++i) EXPECT_EQ(Ask(prompt).logits, roomy.logits);
}

TEST_F(FamilyCacheTest, BlocksThatLeaveTheWindowStayOnlyAtCheckpoints) {
  model::TinyModel tiny = model::TinyGemma3();
  tiny.head_size = 32;
  tiny.kv_heads = 1;
  options.kv_type = "f16";
  Start(tiny);
  const Tokens prompt = Text(4000);
  Ask(prompt);
  // One layer has all 125 blocks. Six have the last 1,024 tokens and a window
  // before them, and a window at 1,024 and at 2,048.
  EXPECT_EQ(CachedBytes(), (125 + 6 * (32 + 2 + 2 * 2)) * 4096);
  EXPECT_EQ(Ask(Join({prompt.begin(), prompt.begin() + 3500}, {1})).cached,
            3488);
  EXPECT_EQ(CachedOf(Join({prompt.begin(), prompt.begin() + 1200}, {1})), 1024);
}

}  // namespace

}  // namespace psa::worker
