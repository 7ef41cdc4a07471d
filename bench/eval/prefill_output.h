#ifndef PSA_BENCH_EVAL_PREFILL_OUTPUT_H_
#define PSA_BENCH_EVAL_PREFILL_OUTPUT_H_

#include <string>

#include "bench/eval/prefill_evaluator.h"

namespace psa::bench {

std::string ToText(const PrefillEvaluation& evaluation);
// An array, with a row for each dataset and way to prefill.
std::string ToJsonText(const PrefillEvaluation& evaluation);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_PREFILL_OUTPUT_H_
