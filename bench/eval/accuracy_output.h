#ifndef PSA_BENCH_EVAL_ACCURACY_OUTPUT_H_
#define PSA_BENCH_EVAL_ACCURACY_OUTPUT_H_

#include <string>
#include <vector>

#include "bench/eval/accuracy.h"
#include "bench/table.h"

namespace psa::bench {

struct CaptionedTable {
  std::string caption;
  Table table;
};

// What was run on `dataset`, in a sentence.
std::string Describe(const DatasetAccuracy& dataset);

// Every setting, and then whichever apply: each kind of task, the passkey by
// depth, each rule at the default's KL, and each rule's cheapest setting that
// keeps `target`.
std::vector<CaptionedTable> Tables(const DatasetAccuracy& dataset,
                                   std::optional<double> target);

// The verdict on `dataset`, in three paragraphs.
std::vector<std::string> VerdictLines(const Evaluation& evaluation,
                                      const DatasetAccuracy& dataset);

std::string ToText(const Evaluation& evaluation);

// A list with a row for each dataset and setting. docs/accuracy.md has the
// fields.
std::string ToJsonText(const Evaluation& evaluation);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_ACCURACY_OUTPUT_H_
