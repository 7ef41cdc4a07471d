#include "bench/eval/tasks/quiz.h"

#include <map>
#include <set>

#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "base/testing.h"
#include "bench/eval/scores.h"
#include "bench/eval/tasks/encoded_quiz.h"
#include "bench/test_tokenizer.h"

namespace psa::bench {
namespace {

using ::testing::ElementsAre;
using ::testing::Pair;

std::string Between(const std::string& text, const std::string& before,
                    const std::string& after) {
  const size_t begin = text.find(before) + before.size();
  return text.substr(begin, text.find(after, begin) - begin);
}

// Answers from the question's words and the document alone.
class Reader {
 public:
  explicit Reader(const std::string& document)
      : lines_(absl::StrSplit(document, '\n')) {}

  std::string Answer(const Question& question) const {
    const std::string& text = question.text;
    const absl::string_view kind = question.task->name;
    if (kind == "keys") return Code(Between(text, "locker ", "?"));
    if (kind == "hops") {
      const std::string owner = Between(text, "does ", " own");
      return Code(Between(Only(owner + " owns "), "locker ", "."));
    }
    if (kind == "copy")
      return Only("Note " + Between(text, "note ", " ") + ":");
    if (kind != "count") return "";
    return std::to_string(
        After("The alarm " + Between(text, "alarm ", " ring") + " ").size());
  }

 private:
  // The rest of each line that has this start.
  std::vector<std::string> After(const std::string& start) const {
    std::vector<std::string> found;
    for (const std::string& line : lines_)
      if (line.starts_with(start)) found.push_back(line.substr(start.size()));
    return found;
  }
  std::string Only(const std::string& start) const {
    const std::vector<std::string> found = After(start);
    return found.size() == 1 ? found[0] : "not one line: " + start;
  }
  std::string Code(const std::string& locker) const {
    return Only("The code of locker " + locker + " is ").substr(0, 5);
  }

  std::vector<std::string> lines_;
};

TEST(QuizTest, TheDocumentGivesEachQuestionOneAnswer) {
  // The last has more records than there are pairs of words.
  for (const int records : {1, 9, 270, 1500}) {
    const Quiz quiz = MakeQuiz(/*seed=*/records, records, /*questions=*/40);
    const Reader reader(quiz.document);
    std::set<std::string> asked;
    for (const Question& question : quiz.questions) {
      EXPECT_EQ(reader.Answer(question), question.answer) << question.text;
      EXPECT_TRUE(asked.insert(question.text).second) << question.text;
    }
  }
}

TEST(QuizTest, AsksEveryKindAndDependsOnlyOnItsArguments) {
  const Quiz quiz = MakeQuiz(0, 270, 32);
  std::map<absl::string_view, int> counts;
  for (const Question& question : quiz.questions) ++counts[question.task->name];
  EXPECT_THAT(counts,
              ElementsAre(Pair("copy", 32), Pair("count", 24), Pair("hops", 32),
                          Pair("keys", 32), Pair("length", 4)));
  EXPECT_EQ(MakeQuiz(0, 270, 32).document, quiz.document);
  EXPECT_NE(MakeQuiz(1, 270, 32).document, quiz.document);
}

TEST(QuizTest, PromptsFillTheContextAndShareWholeBlocks) {
  const ByteTokenizer tokenizer;
  PSA_ASSERT_OK_AND_ASSIGN(const EncodedQuiz quiz,
                           EncodeQuiz(0, 8000, 4, tokenizer, nullptr));
  EXPECT_EQ(quiz.shared.size() % 32, 0);
  EXPECT_GT(quiz.shared.size(), 7400);
  for (const auto& [question, ending] : quiz.items) {
    EXPECT_LE(quiz.shared.size() + ending.size(), 8000);
    const std::string text = tokenizer.Decode(ending);
    EXPECT_TRUE(absl::StrContains(text, question.text)) << text;
    EXPECT_TRUE(text.ends_with(question.reply_start)) << text;
  }
  EXPECT_THAT(EncodeQuiz(0, 100, 4, tokenizer, nullptr),
              FailsWith(absl::StatusCode::kInvalidArgument, "no room"));
}

TEST(QuizTest, ACountIsTheFirstNumberAndACopyEndsAtItsFirstMistake) {
  const Task count = {.metric = Metric::kCount};
  for (const char* right : {" is 2.", " is **two**, not 3", " twice"})
    EXPECT_EQ(Score(count, right, {"2"}), 1) << right;
  for (const char* wrong : {" is 12.", " is 3, not 2", ""})
    EXPECT_EQ(Score(count, wrong, {"2"}), 0) << wrong;
  const Task copy = {.metric = Metric::kCopy};
  EXPECT_EQ(Score(copy, "\"a b. C d\" and more", {" A b. C d."}), 1);
  EXPECT_EQ(Score(copy, "a x c d", {"a b c d"}), 0.25);
}

}  // namespace
}  // namespace psa::bench
