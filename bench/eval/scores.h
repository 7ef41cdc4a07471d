// Task scores in [0, 1], as LongBench computes them (Bai et al., 2023).

#ifndef PSA_BENCH_EVAL_SCORES_H_
#define PSA_BENCH_EVAL_SCORES_H_

#include <string>
#include <vector>

#include "absl/strings/string_view.h"
#include "bench/task.h"

namespace psa::bench {

// The overlap of words, ignoring case, ASCII punctuation and articles.
double F1(absl::string_view prediction, absl::string_view reference);

// ROUGE-L as Python's `rouge` package has it, which is the one LongBench calls.
// Texts split into sentences at each full stop, case and other punctuation
// count, and a word counts once however often it occurs. On one plain sentence
// without repeats it equals Google's `rouge-score`.
double RougeL(absl::string_view prediction, absl::string_view reference);

// The task's score against the best of `references`.
double Score(const Task& task, absl::string_view prediction,
             const std::vector<std::string>& references);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_SCORES_H_
