#ifndef PSA_BENCH_TASK_H_
#define PSA_BENCH_TASK_H_

#include "absl/strings/string_view.h"

namespace psa::bench {

enum class Metric {
  kNone,
  kF1,
  kRougeL,
  kContains,
  // Whether the answer's first number is the right one.
  kCount,
  // The share of a passage's words that come before the first mistake.
  kCopy,
  // The answer's tokens, which are no score: more is not better.
  kLength,
  // Each answer has the metric of its own task.
  kMixed,
};

// How a kind of data is put to a model, and how the answer is scored. A prompt
// is `opening`, the document, `bridge`, the question, and `closing`.
struct Task {
  absl::string_view name;
  Metric metric = Metric::kNone;
  // The longest answer, in tokens.
  int max_tokens = 0;
  absl::string_view opening;
  absl::string_view bridge;
  absl::string_view closing;
  // Whether the prompt is a user's turn in a chat, and not text to continue.
  bool chat = true;
  // Whether a long document loses its middle, and not its end.
  bool cut_middle = true;
  // Whether the answer ends with its first line.
  bool one_line = false;
};

// Plain text, which is continued and has no score.
const Task& TextTask();
// QMSum in its own format.
const Task& MeetingTask();
const Task& PasskeyTask();

// The task of a LongBench `dataset` field. One that is not known is taken for
// question answering.
const Task& LongBenchTask(absl::string_view dataset);

// As JSON spells it, such as "rouge_l".
absl::string_view MetricName(Metric metric);

}  // namespace psa::bench

#endif  // PSA_BENCH_TASK_H_
