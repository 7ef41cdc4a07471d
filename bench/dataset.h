#ifndef PSA_BENCH_DATASET_H_
#define PSA_BENCH_DATASET_H_

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "base/text/text_file.h"
#include "bench/task.h"

namespace psa::bench {

// A document and what is asked about it.
struct Case {
  // Where it came from, such as "val.jsonl:12".
  std::string source;
  std::string document;
  // At least one, which may be empty. Evaluation asks the first.
  std::vector<std::string> questions = {""};
  // The answers to the first question that count as right. May be empty.
  std::vector<std::string> answers;
  // What the model is fed after the prompt. May be empty.
  std::string continuation;
  // A sentence to hide in the document once it has been cut to length, and
  // where: 0 is the start and 1 the end.
  std::string needle;
  double needle_depth = 0;
};

struct Dataset {
  std::string name;
  const Task* task = nullptr;
  // Never empty. QMSum's are longest first; others keep their order.
  std::vector<Case> cases;
};

// Reads QMSum's or LongBench's records, as JSONL or as one JSON array, or else
// plain text. The name or the content tells which. Records give one dataset for
// each `dataset` that they name, and plain text is one case. An error names the
// file and the line or item.
absl::StatusOr<std::vector<Dataset>> ParseDatasets(const std::string& path,
                                                   absl::string_view text);

// The same for files. No two of the datasets have the same name.
absl::StatusOr<std::vector<Dataset>> ReadDatasets(
    const std::vector<std::string>& paths, const OnWarning& on_warning);

}  // namespace psa::bench

#endif  // PSA_BENCH_DATASET_H_
