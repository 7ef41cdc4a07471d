#ifndef PSA_BENCH_EVAL_VERDICT_H_
#define PSA_BENCH_EVAL_VERDICT_H_

#include <string>

#include "bench/eval/accuracy.h"

namespace psa::bench {

// The share of dense's score that the paper keeps.
inline constexpr double kUsualTarget = 0.98;

// Whether a setting may be trusted on one dataset, in plain words.
struct Verdict {
  std::string lost;
  std::string gained;
  std::string advice;
  // One of the dataset's rows, and one that a server can run.
  const Accuracy* recommended = nullptr;
};

// Judges the row of the setting that the engine's flags give.
Verdict Judge(const Evaluation& evaluation, const DatasetAccuracy& dataset);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_VERDICT_H_
