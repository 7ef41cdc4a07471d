#ifndef PSA_BENCH_EVAL_TASKS_PASSKEY_H_
#define PSA_BENCH_EVAL_TASKS_PASSKEY_H_

#include "bench/dataset.h"

namespace psa::bench {

// `cases` texts of at least `tokens` tokens, each hiding one number, at depths
// spread evenly from the start to the end. The same on every run.
Dataset MakePasskeyDataset(int cases, int tokens);

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_TASKS_PASSKEY_H_
