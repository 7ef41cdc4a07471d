#ifndef PSA_BENCH_EVAL_EVALUATOR_H_
#define PSA_BENCH_EVAL_EVALUATOR_H_

#include <vector>

#include "absl/status/statusor.h"
#include "base/text/progress_bar.h"
#include "bench/dataset.h"
#include "bench/eval/accuracy.h"
#include "bench/eval/eval_options.h"
#include "model/model.h"
#include "worker/engine/engine_options.h"

namespace psa::bench {

// Compares each setting with dense, on the engine that serves: on `datasets`,
// and then on any generated tasks. A case is prefilled once in each way that
// the settings need and forked for each, and the forks decode in one batch.
// Every case is checked before any is run.
absl::StatusOr<Evaluation> Evaluate(const model::Model& model,
                                    worker::EngineOptions engine_options,
                                    const std::vector<Dataset>& datasets,
                                    const EvalOptions& options,
                                    const OnProgress& on_progress);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_EVALUATOR_H_
