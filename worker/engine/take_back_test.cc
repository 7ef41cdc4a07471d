// Rows that a step takes back must leave no trace.

#include "absl/strings/str_replace.h"
#include "kernels/cuda/stand_in/stand_in.h"
#include "model/testing/recorded_model.h"
#include "worker/engine/test_engine.h"

namespace psa::worker {
namespace {

class TakeBackTest : public CachingEngineTest,
                     public testing::WithParamInterface<std::string> {
 protected:
  TakeBackTest() {
    options = {.device = "cpu", .threads = 1, .max_step_tokens = 256};
  }

  static std::string PathOf(const std::string& name) {
    model::TinyModel short_window = model::TinyMistral();
    short_window.sliding_window = 7;
    if (name == "llama") return model::WriteGguf(model::TinyLlama3());
    if (name == "gemma3") return model::WriteGguf(model::TinyGemma3());
    if (name == "short_window") return model::WriteGguf(short_window);
    return model::WriteRecordedModel(name);
  }

  // Decodes `tokens`, one in each step.
  Logits Decode(Sequence& sequence, std::span<const int32_t> tokens) {
    Logits all;
    for (const int32_t& token : tokens) {
      const auto logits =
          engine->Step({{{&sequence, {&token, 1}, true}}}).value()[0].logits;
      all.insert(all.end(), logits.begin(), logits.end());
    }
    return all;
  }

  // Two sequences share their steps, and each keeps a random part of its rows.
  // Each has a twin that is only ever given the rows that stay.
  void RunRandomSteps(const AttentionSettings& attention, int steps,
                      int prompt) {
    std::mt19937 random(1);
    std::unique_ptr<Sequence> drafting[2], plain[2];
    for (int i = 0; i < 2; ++i) {
      drafting[i] = engine->NewSequence(attention).value();
      PSA_ASSERT_OK(
          engine->Step({{{drafting[i].get(), Text(prompt + 17 * i, i)}}})
              .status());
      plain[i] = engine->Fork(*drafting[i], attention).value();
    }
    int sealed_and_taken_back = 0;
    for (int step = 0; step < steps; ++step) {
      Tokens tokens[2];
      StepInput inputs[2];
      int kept[2];
      for (int i = 0; i < 2; ++i) {
        const int most = MaxDecodeRows(drafting[i]->length());
        const int rows = std::min<int>(most, 1 + random() % 14);
        tokens[i] = Text(rows, random());
        inputs[i] = {drafting[i].get(), tokens[i], /*decode=*/true, rows};
        kept[i] = 1 + random() % rows;
        sealed_and_taken_back += rows == most && kept[i] < rows;
      }
      const auto outputs =
          std::get<std::span<StepOutput>>(engine->Append(inputs).value());
      Logits got[2];
      for (int i = 0; i < 2; ++i)
        got[i].assign(outputs[i].logits.begin(),
                      outputs[i].logits.begin() +
                          kept[i] * model->config().vocabulary_size);
      PSA_ASSERT_OK(engine->Commit(kept));
      for (int i = 0; i < 2; ++i) {
        ASSERT_TRUE(got[i] ==
                    Decode(*plain[i], std::span(tokens[i]).first(kept[i])))
            << "step " << step << " of sequence " << i;
      }
    }
    EXPECT_GT(sealed_and_taken_back, 0);
  }
};

const AttentionSettings kProgressive = {.threshold = 0.6,
                                        .always_dense_blocks = 0};

TEST_P(TakeBackTest, TheLogitsAreThoseOfASequenceThatTookNothingBack) {
  Open(PathOf(GetParam()));
  RunRandomSteps({.mode = AttentionMode::kDense}, /*steps=*/30, /*prompt=*/10);
  RunRandomSteps(kProgressive, /*steps=*/30, /*prompt=*/230);
  options.kv_type = "k6v4";
  Restart();
  RunRandomSteps({.max_error = 0.05, .always_dense_blocks = 0}, /*steps=*/15,
                 /*prompt=*/230);
  EXPECT_EQ(engine->pool_used_bytes(), 0);
}

std::vector<std::string> Families() {
  std::vector<std::string> names = model::RecordedModelNames();
  names.insert(names.end(), {"llama", "gemma3", "short_window"});
  return names;
}

INSTANTIATE_TEST_SUITE_P(All, TakeBackTest, testing::ValuesIn(Families()),
                         [](const auto& info) {
                           return absl::StrReplaceAll(info.param, {{".", "_"}});
                         });

TEST_F(TakeBackTest, ADecodeThatCrossesABlockIsRefused) {
  Start(model::TinyModel());
  const auto sequence = engine->NewSequence({}).value();
  EXPECT_THAT(engine->Step({{{sequence.get(), Text(33), /*decode=*/true}}}),
              FailsWith(absl::StatusCode::kInvalidArgument, "one block"));
}

// AddressSanitizer cannot follow the stand-in's fibers.
#if !__has_feature(address_sanitizer)
TEST_F(TakeBackTest, OnTheCudaStandIn) {
  options.device = "cuda";
  store.gpu_driver = options.gpu_driver = &kernels::StandInDriver();
  for (const char* name : {"qwen35_moe", "short_window"}) {
    Open(PathOf(name));
    RunRandomSteps(kProgressive, /*steps=*/4, /*prompt=*/26);
  }
}
#endif

}  // namespace
}  // namespace psa::worker
