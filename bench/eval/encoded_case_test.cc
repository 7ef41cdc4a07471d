#include "bench/eval/encoded_case.h"

#include <set>

#include "base/testing.h"
#include "bench/eval/tasks/passkey.h"
#include "bench/test_tokenizer.h"

namespace psa::bench {
namespace {

class EncodedCaseTest : public ::testing::Test {
 protected:
  absl::StatusOr<std::vector<EncodedCase>> Make(const Task& task,
                                                const std::string& document,
                                                const CaseLimits& limits) {
    const Case item{.source = "f:1",
                    .document = document,
                    .questions = {"Q"},
                    .continuation = "reply"};
    return EncodeCases({"d", &task, {item, item, item}}, limits, tokenizer_,
                       nullptr);
  }
  std::string Text(const std::vector<int32_t>& tokens) {
    return tokenizer_.Decode(tokens);
  }

  const ByteTokenizer tokenizer_;
};

TEST_F(EncodedCaseTest, CutsAMeetingsEndAndKeepsItsQuestion) {
  PSA_ASSERT_OK_AND_ASSIGN(const auto cases,
                           Make(MeetingTask(), "0123456789", {2, 24, 3}));
  ASSERT_EQ(cases.size(), 2);
  EXPECT_EQ(Text(cases[0].prompt), "^0123\n\nQuery: Q\nAnswer:\n");
  EXPECT_EQ(Text(cases[0].continuation), "rep");
  EXPECT_THAT(Make(MeetingTask(), "0123456789", {2, 20, 3}),
              FailsWith(absl::StatusCode::kInvalidArgument,
                        "f:1: a context of 20 tokens leaves no room"));
}

TEST_F(EncodedCaseTest, CutsTheMiddleBetweenCharacters) {
  const Task task{.bridge = "|", .chat = false};
  PSA_ASSERT_OK_AND_ASSIGN(const auto cases, Make(task, "αβγδεζηθ", {1, 9, 1}));
  EXPECT_EQ(Text(cases[0].prompt), "^αθ|Q");
}

TEST_F(EncodedCaseTest, SplitsTextIntoWindows) {
  PSA_ASSERT_OK_AND_ASSIGN(auto cases,
                           Make(TextTask(), "abcdefghijklm", {9, 4, 2}));
  ASSERT_EQ(cases.size(), 2);
  EXPECT_EQ(cases[1].source, "f:1, window 2");
  EXPECT_EQ(Text(cases[1].prompt), "^fgh");
  EXPECT_EQ(Text(cases[1].continuation), "ij");

  PSA_ASSERT_OK_AND_ASSIGN(cases, Make(TextTask(), "abcde", {9, 100, 96}));
  ASSERT_EQ(cases.size(), 1);
  EXPECT_EQ(Text(cases[0].prompt), "^abc");
  EXPECT_EQ(Text(cases[0].continuation), "de");
}

TEST_F(EncodedCaseTest, HidesEachPassKeyOnceAtItsDepth) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto cases, EncodeCases(MakePasskeyDataset(5, 4000), {5, 4000, 96},
                                    tokenizer_, nullptr));
  ASSERT_EQ(cases.size(), 5);
  std::set<std::string> keys;
  for (int i = 0; i < 5; ++i) {
    const std::string prompt = Text(cases[i].prompt);
    const std::string& key = cases[i].answers[0];
    keys.insert(key);
    EXPECT_EQ(prompt.size(), 4000);
    EXPECT_EQ(prompt.find(key), prompt.rfind(key));
    EXPECT_NEAR(prompt.find(key) / 4000.0, 0.1 + 0.2 * i, 0.03);
  }
  EXPECT_EQ(keys.size(), 5);
}

}  // namespace
}  // namespace psa::bench
