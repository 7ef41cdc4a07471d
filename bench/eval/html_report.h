#ifndef PSA_BENCH_EVAL_HTML_REPORT_H_
#define PSA_BENCH_EVAL_HTML_REPORT_H_

#include <string>

#include "bench/eval/accuracy.h"

namespace psa::bench {

// One page that needs no script and no other file: for each dataset, accuracy
// against bytes for each rule, the blocks needed by layer, and the tables.
std::string ToHtml(const Evaluation& evaluation);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_HTML_REPORT_H_
