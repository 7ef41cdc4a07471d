#ifndef PSA_BENCH_EVAL_EVAL_OPTIONS_H_
#define PSA_BENCH_EVAL_EVAL_OPTIONS_H_

#include <cstdint>
#include <string>
#include <vector>

#include "bench/setting.h"

namespace psa::bench {

struct EvalOptions {
  // The first must be dense.
  std::vector<Setting> settings;
  // The KV type of that first setting, if it is not the engine's.
  std::string dense_kv_type;
  // The most of each dataset.
  int cases = 8;
  // The most tokens in a prompt.
  int context = 7680;
  // The most teacher-forced tokens of a case, on which settings are compared.
  int steps = 96;
  // The longest answer to generate for a score, where the task allows as many.
  // 0 for no scores.
  int max_tokens = 128;
  // How many generated documents to ask about, and the most questions of each
  // kind about one.
  int quizzes = 0;
  int questions = 32;
  // 0 for most of the free memory.
  int64_t pool_bytes = 0;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_EVAL_OPTIONS_H_
