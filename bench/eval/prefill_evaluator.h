#ifndef PSA_BENCH_EVAL_PREFILL_EVALUATOR_H_
#define PSA_BENCH_EVAL_PREFILL_EVALUATOR_H_

#include <cmath>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "base/text/progress_bar.h"
#include "bench/dataset.h"
#include "bench/eval/accuracy.h"
#include "bench/eval/eval_options.h"
#include "model/model.h"
#include "worker/engine/engine_options.h"

namespace psa::bench {

// One way to prefill, on one dataset.
struct PrefillAccuracy {
  // "exact", "rounding", or the likes of "progressive:0.95".
  std::string name;
  std::optional<double> threshold;
  // The share of exact prefill's attention that it computed.
  double prefill_fraction = NAN;
  // The share of a passage's tokens that it predicts when that comes again.
  // NaN if the prompts are too short.
  double quote_score = NAN;
  // KL, top-1 and perplexity are of dense decoding after this prefill.
  Accuracy reply;
};

struct PrefillDatasetAccuracy {
  // Without rows.
  DatasetAccuracy dataset;
  // Exact, then rounding, then each threshold.
  std::vector<PrefillAccuracy> rows;
};

struct PrefillEvaluation {
  std::string model;
  std::string device;
  std::string kv_type;
  std::vector<PrefillDatasetAccuracy> datasets;
};

// Prefills each case exactly, exactly but with other rounding, and
// progressively at each threshold, and compares all with the first.
// `options.settings` is not used.
absl::StatusOr<PrefillEvaluation> EvaluatePrefill(
    const model::Model& model, worker::EngineOptions engine_options,
    const std::vector<Dataset>& datasets, const EvalOptions& options,
    const std::vector<double>& thresholds, const OnProgress& on_progress);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_PREFILL_EVALUATOR_H_
