#ifndef PSA_BENCH_BASELINES_SCORE_GAP_H_
#define PSA_BENCH_BASELINES_SCORE_GAP_H_

#include "worker/engine/engine_options.h"

namespace psa::bench {

// Lets an engine run AttentionMode::kScoreGap, which is InfiniGen's rule. It is
// computed plainly on the host, so only its accuracy and its reads mean
// anything. Other sequences run as before.
void AllowScoreGap(worker::EngineOptions& options);

}  // namespace psa::bench

#endif  // PSA_BENCH_BASELINES_SCORE_GAP_H_
