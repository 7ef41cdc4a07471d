#ifndef PSA_BENCH_EVAL_EVAL_OPTIONS_H_
#define PSA_BENCH_EVAL_EVAL_OPTIONS_H_

#include <vector>

#include "bench/setting.h"

namespace psa::bench {

struct EvalOptions {
  // The first must be dense.
  std::vector<Setting> settings;
  // The most of each dataset.
  int cases = 8;
  // The most tokens in a prompt.
  int context = 7680;
  // The most teacher-forced tokens of a case, on which settings are compared.
  int steps = 96;
  // The longest answer to generate for a score, where the task allows as many.
  // 0 for no scores.
  int max_tokens = 128;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_EVAL_OPTIONS_H_
