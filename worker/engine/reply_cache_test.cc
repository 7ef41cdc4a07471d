#include <cmath>

#include "absl/strings/str_replace.h"
#include "base/test_files.h"
#include "model/testing/recorded_model.h"
#include "worker/engine/test_engine.h"

namespace psa::worker {
namespace {

class ReplyCacheTest : public CachingEngineTest,
                       public testing::WithParamInterface<std::string> {
 protected:
  ReplyCacheTest() { options.threads = 1; }

  // Adds a question and a reply to the chat. The engine also decodes `overrun`
  // tokens that the chat does not keep.
  Answer Turn(int question, int reply, int overrun = 0,
              const AttentionSettings& attention = Sparse()) {
    for (const int32_t token : Text(question, chat.size()))
      chat.push_back(token);
    Answer answer = Ask(chat, reply + overrun, attention);
    for (int32_t token = 0; token < reply; ++token) chat.push_back(token);
    return answer;
  }
  int WholeBlocks() const {
    return chat.size() / kPrefixTokens * kPrefixTokens;
  }

  Tokens chat;
};

TEST_P(ReplyCacheTest, ATurnPrefillsOnlyWhatIsNewAlsoAfterARestart) {
  store.cache_dir = NewTestFolder();
  Open(model::WriteRecordedModel(GetParam()));
  std::mt19937 random(1);
  Answer last;
  for (int turn = 0; turn < 5; ++turn) {
    if (turn == 3) Restart();
    const int expected = WholeBlocks();
    last = Turn(1 + random() % 30, turn == 4 ? 0 : 30 + random() % 60,
                random() % 20);
    ASSERT_EQ(last.cached, expected) << "turn " << turn;
    EXPECT_EQ(engine->pool_used_bytes(), 0);
  }
  // So short a chat is not sparse, and only rounding sets the two apart.
  const Logits cold = Ask(chat, 0, Sparse(), "cold").logits[0];
  double error = 0, norm = 0;
  for (size_t i = 0; i < cold.size(); ++i) {
    error += std::pow(last.logits[0][i] - cold[i], 2);
    norm += std::pow(cold[i], 2);
  }
  EXPECT_LT(std::sqrt(error / norm), 0.05);
}

INSTANTIATE_TEST_SUITE_P(All, ReplyCacheTest,
                         testing::ValuesIn(model::RecordedModelNames()),
                         [](const auto& info) {
                           return absl::StrReplaceAll(info.param, {{".", "_"}});
                         });

TEST_F(ReplyCacheTest, HoldsOverHundredsOfTurnsAfterAProgressivePrefill) {
  Start({.max_context = 32768});
  Turn(1100, 20);
  for (int turn = 0; turn < 200; ++turn) {
    const int expected = WholeBlocks();
    ASSERT_EQ(Turn(1 + turn % 7 * 6, 3 + turn % 11).cached, expected) << turn;
  }
}

TEST_F(ReplyCacheTest, AReplyServesOnlyTheAttentionThatMadeIt) {
  Start({});
  AttentionSettings exact_prefill = Sparse(), stricter = Sparse();
  exact_prefill.prefill = PrefillMode::kExact;
  stricter.threshold = 0.9;
  for (const AttentionSettings& other :
       {exact_prefill, stricter,
        AttentionSettings{.mode = AttentionMode::kDense}}) {
    Restart();
    chat.clear();
    Turn(40, 100);
    const Answer answer = Ask(chat, 2, other);
    EXPECT_EQ(answer.cached, 32);
    EXPECT_EQ(answer.logits, Ask(chat, 2, other, "cold").logits);
  }
}

TEST_F(ReplyCacheTest, WithoutItACachedTurnHasTheBitsOfAColdOne) {
  options.cache_replies = false;
  Start({});
  Turn(40, 100);
  const Answer answer = Ask(chat);
  EXPECT_EQ(answer.cached, 32);
  EXPECT_EQ(answer.logits, Ask(chat, 2, Sparse(), "cold").logits);
  EXPECT_EQ(Ask(chat).cached, 128);
}

TEST_F(ReplyCacheTest, ALongReplyKeepsOnlyItsLastTwoCheckpoints) {
  Open(model::WriteRecordedModel("qwen35_moe"));
  Turn(10, 230);
  const auto cached_of = [&](int length) {
    return engine
        ->NewSharingSequence(Sparse(), "", std::span(chat).first(length))
        .value()
        ->length();
  };
  EXPECT_EQ(cached_of(240), 224);
  EXPECT_EQ(cached_of(200), 192);
  EXPECT_EQ(cached_of(170), 0);
}

}  // namespace
}  // namespace psa::worker
