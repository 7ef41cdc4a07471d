#include "worker/engine/engine.h"

#include <cmath>
#include <filesystem>
#include <fstream>
#include <random>

#include "base/test_files.h"
#include "base/testing.h"
#include "kvstore/client/local_link.h"
#include "model/testing/tiny_model.h"

namespace psa::worker {
namespace {

using absl::StatusCode;
using testing::FloatNear;
using testing::Pointwise;

const AttentionSettings& Dense() {
  static const auto* const dense =
      new AttentionSettings{.mode = AttentionMode::kDense};
  return *dense;
}

class EngineTest : public testing::Test {
 protected:
  absl::Status Start(const model::TinyModel& tiny, EngineOptions options = {},
                     int64_t pool_bytes = 64 << 20) {
    engine.reset();
    options.threads = 2;
    PSA_ASSIGN_OR_RETURN(model, model::Model::Open(model::WriteGguf(tiny)));
    PSA_ASSIGN_OR_RETURN(link, kvstore::NewLocalLink({.pool_bytes = pool_bytes,
                                                      .disk_bytes = 0}));
    PSA_ASSIGN_OR_RETURN(engine, Engine::Create(*model, options, link.get()));
    return absl::OkStatus();
  }

  static std::vector<int32_t> Tokens(int count, int seed = 1) {
    std::mt19937 random(seed);
    std::vector<int32_t> tokens(count);
    for (int32_t& token : tokens) token = random() % 256;
    return tokens;
  }

  std::vector<float> Feed(Sequence& sequence, std::span<const int32_t> tokens,
                          size_t chunk = 256) {
    std::span<float> logits;
    for (size_t at = 0; at < tokens.size(); at += chunk) {
      StepInput input{&sequence,
                      tokens.subspan(at, std::min(chunk, tokens.size() - at))};
      input.logit_rows = at + chunk >= tokens.size();
      logits = engine->Step({&input, 1}).value()[0].logits;
    }
    return {logits.begin(), logits.end()};
  }

  std::unique_ptr<Sequence> Prefilled(
      int length, const AttentionSettings& attention = Dense()) {
    auto sequence = engine->NewSequence(attention).value();
    Feed(*sequence, Tokens(length));
    return sequence;
  }

  struct Decoded {
    std::vector<float> logits;
    std::vector<LayerReads> reads;
  };
  Decoded Decode(Sequence& sequence, int32_t token = 5, bool audit = false) {
    const StepInput input{.sequence = &sequence,
                          .tokens = {&token, 1},
                          .decode = true,
                          .audit = audit};
    const StepOutput& output = engine->Step({&input, 1}).value()[0];
    return {{output.logits.begin(), output.logits.end()}, output.reads};
  }
  Decoded DecodeFork(const Sequence& parent, const AttentionSettings& attention,
                     bool audit = false) {
    return Decode(*engine->Fork(parent, attention).value(), 5, audit);
  }

  std::unique_ptr<model::Model> model;
  std::unique_ptr<kvstore::StoreLink> link;
  std::unique_ptr<Engine> engine;
};

// Keys that differ in their last bits can round to different halves.
constexpr float kRounding = 5e-3;

TEST_F(EngineTest, ChunksAndDecodeStepsGiveTheSameLogits) {
  model::TinyModel short_window = model::TinyMistral();
  short_window.sliding_window = 7;
  for (const model::TinyModel& tiny :
       {model::TinyLlama3(), model::TinyGemma3(), short_window}) {
    PSA_ASSERT_OK(Start(tiny, {.kv_type = "f16"}));
    const std::vector<int32_t> tokens = Tokens(161);
    const std::vector<float> whole =
        Feed(*engine->NewSequence(Dense()).value(), tokens);
    EXPECT_THAT(Feed(*engine->NewSequence(Dense()).value(), tokens, 13),
                Pointwise(FloatNear(kRounding), whole));
    const auto stepwise = engine->NewSequence(Dense()).value();
    Decoded last;
    for (const int32_t token : tokens) last = Decode(*stepwise, token);
    EXPECT_THAT(last.logits, Pointwise(FloatNear(kRounding), whole));
  }
}

TEST_F(EngineTest, OthersInTheBatchChangeNothing) {
  PSA_ASSERT_OK(Start(model::TinyLlama3()));
  const auto parent = Prefilled(1650);
  const std::vector<int32_t> prompt = Tokens(45, 2), token = {5};
  const auto sparse = engine->Fork(*parent, {.threshold = 0.5}).value();
  const auto dense = engine->Fork(*parent, Dense()).value();
  const auto fresh = engine->NewSequence(Dense()).value();
  const std::vector<float> alone[] = {
      Feed(*engine->NewSequence(Dense()).value(), prompt),
      DecodeFork(*parent, {.threshold = 0.5}).logits,
      DecodeFork(*parent, Dense()).logits};
  const StepInput inputs[] = {{fresh.get(), prompt},
                              {sparse.get(), token, true},
                              {dense.get(), token, true}};
  PSA_ASSERT_OK_AND_ASSIGN(const std::span<StepOutput> outputs,
                           engine->Step(inputs));
  for (int i = 0; i < 3; ++i)
    EXPECT_TRUE(std::ranges::equal(outputs[i].logits, alone[i])) << i;
}

TEST_F(EngineTest, ThresholdOneIsDenseAndAForkIsItsParent) {
  for (const char* kv_type : {"f16", "q8", "k6v4"}) {
    PSA_ASSERT_OK(Start(model::TinyLlama3(), {.kv_type = kv_type}));
    const auto sparse =
        Prefilled(1650, {.threshold = 0.5, .prefill = PrefillMode::kExact});
    const auto dense = Prefilled(1650);
    const Decoded one = DecodeFork(*sparse, {.threshold = 1});
    const Decoded half = DecodeFork(*dense, {.threshold = 0.5});
    EXPECT_NE(one.logits, half.logits);
    EXPECT_EQ(Decode(*dense).logits, one.logits);
    EXPECT_EQ(Decode(*sparse).logits, half.logits);
  }
}

TEST_F(EngineTest, CountsTheBytesThatEachRuleReads) {
  // Two KV heads of 32 channels; 1,000 tokens are 31 blocks and 8 open rows.
  PSA_ASSERT_OK(Start(model::TinyModel(), {.kv_type = "q8"}));
  const auto parent = Prefilled(999);
  constexpr int kOpen = 8 * 128, kBlock = 2048 + 128 + 64;
  const auto bytes = [&](const AttentionSettings& attention) {
    const LayerReads reads = DecodeFork(*parent, attention).reads.at(1);
    EXPECT_EQ(reads.dense_bytes, 2 * 1000 * 128);
    return reads.bytes_read / 2;
  };
  EXPECT_EQ(bytes(Dense()), kOpen + 31 * kBlock);
  EXPECT_EQ(bytes({.mode = AttentionMode::kTopK, .top_k_blocks = 5}),
            kOpen + 5 * kBlock + 31 * (128 + 256 + 64));
  EXPECT_EQ(
      bytes(
          {.mode = AttentionMode::kTopK, .summary = "mean", .top_k_blocks = 5}),
      kOpen + 5 * kBlock + 31 * 64);
  EXPECT_EQ(bytes({.mode = AttentionMode::kSinkWindow, .top_k_blocks = 5}),
            kOpen + 5 * kBlock);
}

TEST_F(EngineTest, CountsNoByteOfAStoredSketchTwice) {
  PSA_ASSERT_OK(Start(model::TinyModel(), {.kv_type = "k6v4"}));
  const auto parent = Prefilled(999);
  constexpr int kOpen = 8 * 128, kRows = 1024, kValueSteps = 64;
  constexpr int kTopBits = 128 + 256, kMean = 64;
  EXPECT_EQ(DecodeFork(*parent, Dense()).reads.at(1).bytes_read,
            2 * (kOpen + 31 * (kTopBits + kRows + kValueSteps)));
  EXPECT_EQ(
      DecodeFork(*parent, {.mode = AttentionMode::kTopK, .top_k_blocks = 5})
          .reads.at(1)
          .bytes_read,
      2 * (kOpen + 31 * (kTopBits + kMean) + 5 * (kRows + kValueSteps)));
}

TEST_F(EngineTest, SkippedRowsAreNotCounted) {
  PSA_ASSERT_OK(Start(model::TinyLlama3()));
  // 63 blocks, and none open.
  const auto parent = Prefilled(2015);
  const auto unread_bytes = [&](bool whole_blocks) {
    const LayerReads reads =
        DecodeFork(*parent, {.threshold = 0.8, .whole_blocks = whole_blocks})
            .reads.at(0);
    // Sketches, and 8-bit blocks with their scales.
    const int size =
        std::get<model::AttentionConfig>(model->config().layers[0].mixer)
            .head_size;
    EXPECT_EQ(reads.bytes_read + reads.bytes_skipped,
              reads.blocks * 14 * size + reads.blocks_read * (68 * size + 64));
    return reads.bytes_skipped;
  };
  EXPECT_EQ(unread_bytes(true), 0);
  EXPECT_GT(unread_bytes(false), 0);
}

TEST_F(EngineTest, AHeadThatReadsNearlyAllStopsRankingButForTrials) {
  PSA_ASSERT_OK(Start(model::TinyModel()));
  // Four tokens are left of the block.
  const auto parent = Prefilled(1596);
  for (const double threshold : {0.999999, 0.1}) {
    const auto dense = engine->Fork(*parent, Dense()).value();
    const auto sparse = engine->Fork(*parent, {.threshold = threshold}).value();
    std::vector<int> ranked;
    for (int step = 1; step <= 20; ++step) {
      if (Decode(*sparse).reads[0].bytes_read !=
          Decode(*dense).reads[0].bytes_read) {
        ranked.push_back(step);
      }
    }
    if (threshold > 0.9) {
      EXPECT_EQ(ranked, (std::vector{1, 2, 3, 4, 20}));
    } else {
      EXPECT_EQ(ranked.size(), 20U);
    }
  }
}

TEST_F(EngineTest, AnAuditMeasuresTheMassAndChangesNoLogit) {
  PSA_ASSERT_OK(Start(model::TinyLlama3()));
  const auto parent = Prefilled(2000);
  const Decoded audited =
      DecodeFork(*parent, {.threshold = 0.6}, /*audit=*/true);
  EXPECT_EQ(audited.logits, DecodeFork(*parent, {.threshold = 0.6}).logits);
  for (const LayerReads& layer : audited.reads) {
    EXPECT_LT(layer.blocks_read, layer.blocks);
    EXPECT_EQ(std::ssize(layer.true_mass),
              std::get<model::AttentionConfig>(
                  model->config().layers[layer.layer].mixer)
                  .query_heads);
    EXPECT_THAT(layer.true_mass, testing::Each(testing::AllOf(testing::Gt(0.55),
                                                              testing::Lt(1))));
  }
  EXPECT_THAT(DecodeFork(*parent, Dense(), true).reads[0].true_mass,
              testing::Each(1));
}

TEST_F(EngineTest, StaysWithinItsBudgetAndGivesEverythingBack) {
  for (const model::TinyModel& tiny :
       {model::TinyLlama3(), model::TinyGemma3(), model::TinyMistral()}) {
    for (const char* kv_type : {"q8", "k6v4"}) {
      PSA_ASSERT_OK(Start(tiny, {.kv_type = kv_type}));
      const PoolBudget budget = engine->budget();
      auto sequence = engine->NewSequence({}).value();
      for (int length = 100; length <= 1500; length += 100) {
        Feed(*sequence, Tokens(100));
        EXPECT_LE(engine->pool_used_bytes(), budget.whole.For(length));
      }
      sequence.reset();
      EXPECT_EQ(engine->pool_used_bytes(), 0);
      PSA_ASSERT_OK(engine->ReturnSpareSlots());
      v1::GrantRequest one;
      one.set_count(1);
      EXPECT_EQ(link->Grant(one).value().ranges(0).first(), 0U);
    }
  }
}

TEST_F(EngineTest, ASlidingWindowHoldsOnlyItsWindow) {
  PSA_ASSERT_OK(Start(model::TinyMistral()));
  const auto sequence = Prefilled(320);
  const int64_t used = engine->pool_used_bytes();
  Feed(*sequence, Tokens(640));
  EXPECT_EQ(engine->pool_used_bytes(), used);
}

TEST_F(EngineTest, AFullPoolRefusesAStepAndLosesNothing) {
  PSA_ASSERT_OK(Start(model::TinyModel(),
                      {.kv_type = "f16", .max_context = 512},
                      /*pool_bytes=*/84 * 4096));
  const auto sequence = Prefilled(256);
  auto hog = Prefilled(256);
  const std::vector<int32_t> more = Tokens(256, 2);
  const StepInput input{sequence.get(), more};
  EXPECT_THAT(std::get<Refusal>(engine->Append({&input, 1}).value()).cause,
              FailsWith(StatusCode::kResourceExhausted, "pool is full"));
  hog.reset();
  const std::vector<float> logits = Feed(*sequence, more);
  EXPECT_EQ(sequence->length(), 512);
  const auto roomy = Engine::Create(*model, {.kv_type = "f16"}).value();
  const auto other = roomy->NewSequence(Dense()).value();
  const std::vector<int32_t> first = Tokens(256);
  PSA_ASSERT_OK(roomy->Step({{StepInput{other.get(), first}}}));
  EXPECT_TRUE(std::ranges::equal(
      roomy->Step({{StepInput{other.get(), more}}}).value()[0].logits, logits));
}

TEST_F(EngineTest, FitsTheContextToThePoolUnlessItWasAskedFor) {
  PSA_ASSERT_OK(Start(model::TinyModel(), {}, 100 * 4096));
  EXPECT_LT(engine->options().max_context, 4096);
  EXPECT_EQ(Prefilled(engine->options().max_context, {})->length(),
            engine->options().max_context);
  EXPECT_THAT(Start(model::TinyModel(), {.max_context = 4096}, 100 * 4096),
              FailsWith(StatusCode::kResourceExhausted, "--pool-size"));
}

TEST_F(EngineTest, NamesWhatIsWrong) {
  constexpr StatusCode kInvalid = StatusCode::kInvalidArgument;
  EXPECT_THAT(Start(model::TinyModel(), {.kv_type = "q4"}),
              FailsWith(kInvalid, "--kv-type"));
  EXPECT_THAT(Start(model::TinyModel(), {.max_context = 5000}),
              FailsWith(kInvalid, "at most 4096"));
  EXPECT_THAT(Start({.head_size = 48}),
              FailsWith(StatusCode::kUnimplemented, "head size is 48"));
  PSA_ASSERT_OK(Start(model::TinyModel(), {.max_context = 10}));
  for (const double threshold : {0.0, 1.01, std::nan("")}) {
    EXPECT_THAT(engine->NewSequence({.threshold = threshold}),
                FailsWith(kInvalid, "(0, 1]"));
  }
  EXPECT_THAT(engine->NewSequence({.summary = "none"}),
              FailsWith(kInvalid, "cuboid-mean"));
  const auto sequence = Prefilled(8);
  const auto step = [&](const std::vector<int32_t>& tokens) {
    return engine->Step({{StepInput{sequence.get(), tokens}}});
  };
  EXPECT_THAT(step({275}), FailsWith(kInvalid, "token 275"));
  EXPECT_THAT(step({}), FailsWith(kInvalid, "at least one"));
  EXPECT_THAT(step({1, 2, 3}),
              FailsWith(StatusCode::kOutOfRange,
                        "11 tokens is longer than the context of 10"));
  EXPECT_EQ(sequence->length(), 8);
}

TEST_F(EngineTest, AFileThatChangesGivesTheLoadedModelsLogitsOrAnError) {
  const std::string other = model::ToGguf({.seed = 2}).Bytes();
  for (const char* device : {"cpu", "reference"}) {
    const std::string path = model::WriteGguf(model::TinyModel());
    const std::string original = ReadTestFile(path);
    const auto opened = model::Model::Open(path).value();
    const auto start = [&] {
      return Engine::Create(*opened, {.device = device});
    };
    const auto overwrite = [&](const std::string& bytes) {
      std::ofstream(path, std::ios::binary) << bytes;
    };
    const auto logits = [](Engine& on) -> absl::StatusOr<std::vector<float>> {
      const auto sequence = on.NewSequence({}).value();
      const std::vector<int32_t> tokens = Tokens(40);
      PSA_ASSIGN_OR_RETURN(const auto outputs,
                           on.Step({{StepInput{sequence.get(), tokens}}}));
      return std::vector(outputs[0].logits.begin(), outputs[0].logits.end());
    };
    const std::unique_ptr<Engine> engines[] = {start().value(), start().value(),
                                               start().value()};
    const std::vector<float> right = logits(*engines[0]).value();
    const auto changed = FailsWith(StatusCode::kAborted, path + " has changed");

    // All but the embeddings.
    const Tensor& table = opened->weights().embedding;
    const std::string rows(reinterpret_cast<const char*>(table.data),
                           table.bytes());
    overwrite(
        std::string(other).replace(original.find(rows), rows.size(), rows) +
        "x");
    EXPECT_EQ(logits(*engines[0]).value(), right);
    EXPECT_THAT(start(), changed);
    overwrite(other + "x");
    EXPECT_THAT(logits(*engines[1]), changed);
    overwrite("");
    EXPECT_THAT(logits(*engines[2]), changed);
    overwrite(original);
    std::filesystem::remove(path);
    EXPECT_EQ(logits(*engines[0]).value(), right);
  }
}

}  // namespace
}  // namespace psa::worker
