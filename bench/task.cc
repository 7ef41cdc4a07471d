#include "bench/task.h"

#include "absl/strings/match.h"
#include "absl/strings/strip.h"

namespace psa::bench {
namespace {

constexpr Task QuestionTask(absl::string_view name, int max_tokens) {
  return {.name = name,
          .metric = Metric::kF1,
          .max_tokens = max_tokens,
          .opening = "A question follows this text.\n\n",
          .bridge =
              "\n\nReply with the answer alone, in as few words as "
              "will do.\nQuestion: "};
}

constexpr Task SummaryTask(absl::string_view name, absl::string_view bridge) {
  return {.name = name,
          .metric = Metric::kRougeL,
          .max_tokens = 512,
          .bridge = bridge};
}

// The metrics and answer lengths are LongBench's. The wording is ours.
constexpr Task kLongBenchTasks[] = {
    QuestionTask("2wikimqa", 32),
    QuestionTask("hotpotqa", 32),
    QuestionTask("multifieldqa_en", 64),
    {.name = "qasper",
     .metric = Metric::kF1,
     .max_tokens = 128,
     .opening = "A question follows this paper.\n\n",
     .bridge = "\n\nReply with the answer alone: a phrase, \"yes\" or \"no\", "
               "or \"unanswerable\" if the paper does not say.\nQuestion: "},
    SummaryTask("gov_report", "\n\nSummarize the report above in a page."),
    SummaryTask("multi_news", "\n\nSummarize the news above in a page."),
    SummaryTask("qmsum", "\n\nRespond to a query on the meeting above: "),
    {.name = "samsum",
     .metric = Metric::kRougeL,
     .max_tokens = 128,
     .opening = "Each dialogue below is followed by its short summary.\n\n",
     .bridge = "\n\n",
     .chat = false,
     .one_line = true},
};

}  // namespace

const Task& TextTask() {
  static constexpr Task kTask = {
      .name = "text", .bridge = "\n\n", .chat = false, .cut_middle = false};
  return kTask;
}

const Task& MeetingTask() {
  static constexpr Task kTask = {.name = "qmsum",
                                 .metric = Metric::kRougeL,
                                 .max_tokens = 512,
                                 .bridge = "\n\nQuery: ",
                                 .cut_middle = false};
  return kTask;
}

const Task& PasskeyTask() {
  // The prompt ends as the hidden sentence begins, so that small and base
  // models can do it too.
  static constexpr Task kTask = {
      .name = "passkey",
      .metric = Metric::kContains,
      .max_tokens = 12,
      .opening = "A pass key is hidden in this text. Keep it in mind.\n\n",
      .bridge = "\n\n",
      .closing = " The secret pass key of the vault is number",
      .chat = false,
      .cut_middle = false};
  return kTask;
}

const Task& LongBenchTask(absl::string_view dataset) {
  static constexpr Task kOther = QuestionTask("other", 128);
  // LongBench-E samples the same tasks evenly over lengths.
  absl::ConsumeSuffix(&dataset, "_e");
  for (const Task& task : kLongBenchTasks) {
    if (absl::EqualsIgnoreCase(task.name, dataset)) return task;
  }
  return kOther;
}

absl::string_view MetricName(Metric metric) {
  switch (metric) {
    case Metric::kF1:
      return "f1";
    case Metric::kRougeL:
      return "rouge_l";
    case Metric::kContains:
      return "retrieved";
    case Metric::kCount:
      return "counted";
    case Metric::kCopy:
      return "copied";
    case Metric::kLength:
      return "tokens";
    case Metric::kMixed:
      return "score";
    case Metric::kNone:
      break;
  }
  return "none";
}

}  // namespace psa::bench
