#include "bench/dataset.h"

#include "base/testing.h"

namespace psa::bench {
namespace {

using ::testing::ElementsAre;

constexpr char kQuestion[] =
    R"({"context": "Text.", "input": "Who?", "answers": ["Ada", "Lovelace"],)"
    R"( "dataset": "hotpotqa", "all_classes": null})";

std::string Meeting(const std::string& speech) {
  return R"({"meeting_transcripts": [{"speaker": "A", "content": "Hello"},)"
         R"( {"speaker": "B", "content": ")" +
         speech +
         R"("}], "general_query_list": [{"query": "Sum up.", "answer": "All."}],)"
         R"( "specific_query_list": [{"query": "And B?", "answer": "Some."}]})";
}

TEST(DatasetTest, ReadsMeetingsLongestFirst) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto datasets,
      ParseDatasets("d/val.jsonl", Meeting("Hi") + "\n\n" + Meeting("Hi all")));
  ASSERT_EQ(datasets.size(), 1);
  EXPECT_EQ(datasets[0].task, &MeetingTask());
  ASSERT_EQ(datasets[0].cases.size(), 2);
  const Case& first = datasets[0].cases[0];
  EXPECT_EQ(first.source, "val.jsonl:3");
  EXPECT_EQ(first.document, "A: Hello\nB: Hi all");
  EXPECT_THAT(first.questions, ElementsAre("Sum up.", "And B?"));
  EXPECT_THAT(first.answers, ElementsAre("All."));
  EXPECT_EQ(first.continuation, "All. Some.");
}

TEST(DatasetTest, SplitsLongBenchByItsDatasetFieldOrTheFileName) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto datasets,
      ParseDatasets("samsum.jsonl", std::string(kQuestion) + "\n" +
                                        R"({"context": "C", "input": ""})" +
                                        "\n" + kQuestion));
  ASSERT_EQ(datasets.size(), 2);
  EXPECT_EQ(datasets[0].name, "hotpotqa");
  ASSERT_EQ(datasets[0].cases.size(), 2);
  EXPECT_THAT(datasets[0].cases[1].answers, ElementsAre("Ada", "Lovelace"));
  EXPECT_EQ(datasets[1].task->name, "samsum");
  EXPECT_TRUE(datasets[1].cases[0].answers.empty());
}

TEST(DatasetTest, KnowsLongBenchsMetricAndLengthForThePapersTasks) {
  const std::tuple<const char*, Metric, int> expected[] = {
      {"hotpotqa", Metric::kF1, 32},        {"2wikimqa", Metric::kF1, 32},
      {"multifieldqa_en", Metric::kF1, 64}, {"qasper", Metric::kF1, 128},
      {"gov_report", Metric::kRougeL, 512}, {"qmsum", Metric::kRougeL, 512},
      {"multi_news", Metric::kRougeL, 512}, {"samsum", Metric::kRougeL, 128}};
  for (const auto& [name, metric, max_tokens] : expected) {
    const Task& task = LongBenchTask(name);
    EXPECT_EQ(task.name, name);
    EXPECT_EQ(task.metric, metric) << name;
    EXPECT_EQ(task.max_tokens, max_tokens) << name;
    EXPECT_EQ(&LongBenchTask(std::string(name) + "_e"), &task);
  }
  EXPECT_EQ(LongBenchTask("QMSum").metric, Metric::kRougeL);
}

TEST(DatasetTest, TellsTextFromJsonLinesWithoutAnExtension) {
  PSA_ASSERT_OK_AND_ASSIGN(const auto lines,
                           ParseDatasets("/dev/stdin", kQuestion));
  EXPECT_EQ(lines[0].name, "hotpotqa");
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto text, ParseDatasets("paper.tex", "\n{\\bf Title}\nBody\n"));
  EXPECT_EQ(text[0].task, &TextTask());
  EXPECT_EQ(text[0].cases[0].document, "{\\bf Title}\nBody");
}

TEST(DatasetTest, ReadsOneArrayAndNamesABadItem) {
  const std::string start = std::string("[\n  ") + kQuestion + ",\n  ";
  for (const std::string name : {"a.json", "stdin"}) {
    PSA_ASSERT_OK_AND_ASSIGN(const auto datasets,
                             ParseDatasets(name, start + kQuestion + "\n]\n"));
    ASSERT_EQ(datasets[0].cases.size(), 2);
    EXPECT_EQ(datasets[0].cases[1].source, name + "[1]");
  }
  const std::pair<std::string, const char*> faults[] = {
      {start + "5]", "a.json[1]: each item must be a JSON object"},
      {start + R"({"context": "x"}])", "`[1].input` is required"},
      {start, "a.json: invalid JSON"},
      {"[]", "a.json: the array is empty"}};
  for (const auto& [text, cause] : faults) {
    EXPECT_THAT(ParseDatasets("a.json", text),
                FailsWith(absl::StatusCode::kInvalidArgument, cause));
  }
  PSA_ASSERT_OK_AND_ASSIGN(const auto text, ParseDatasets("a", "[1] A note."));
  EXPECT_EQ(text[0].task, &TextTask());
}

TEST(DatasetTest, NamesTheFileLineAndCauseOfABadLine) {
  const std::pair<const char*, const char*> faults[] = {
      {R"({"context": "cut sh)", "not JSON"},
      {R"({"context": 1e999})",
       "not JSON; each line must hold one whole object (invalid JSON: number "
       "overflow"},
      {"[1, 2]", "each line must hold one JSON object"},
      {R"({"text": "x"})", "has neither"},
      {R"({"context": 5, "input": ""})", "`context` must be a string"},
      {R"({"context": "x"})", "`input` is required"},
      {R"({"context": "", "input": ""})", "the document is empty"},
      {R"({"context": "x", "input": "", "answers": "y"})",
       "`answers` must be an array"},
      {R"({"context": "x", "input": "", "answers": [1]})",
       "`answers[0]` must be a string"},
      {R"({"meeting_transcripts": [3]})",
       "`meeting_transcripts[0]` must be an object"},
      {R"({"meeting_transcripts": []})", "the meeting has no"}};
  for (const auto& [line, cause] : faults) {
    EXPECT_THAT(
        ParseDatasets("d/f.jsonl", std::string(kQuestion) + "\n \n" + line),
        FailsWith(absl::StatusCode::kInvalidArgument,
                  std::string("d/f.jsonl:3: ") + cause));
  }
  EXPECT_THAT(ParseDatasets("f", " \n"),
              FailsWith(absl::StatusCode::kInvalidArgument, "f is empty"));
}

TEST(DatasetTest, TakesWhatPythonWrites) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto datasets,
      ParseDatasets("-",
                    R"({"context": "NaN \ud83d", "input": "", "x": NaN})"));
  EXPECT_EQ(datasets[0].cases[0].document, "NaN \ufffd");
}

}  // namespace
}  // namespace psa::bench
