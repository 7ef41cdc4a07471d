// The ways to run a pool that the paper measures its own against.

#ifndef PSA_BENCH_BASELINES_POOL_BASELINES_H_
#define PSA_BENCH_BASELINES_POOL_BASELINES_H_

#include "worker/cache/cache_options.h"

namespace psa::bench {

// Gives each of the model's `layers` with KV an equal share of the pool.
void UsePoolPerLayer(int layers, worker::CacheOptions& options);

// Loads each microbatch only when its turn has come, and computes nothing while
// the disk is read.
void UseBlockingLoads(worker::CacheOptions& options);

}  // namespace psa::bench

#endif  // PSA_BENCH_BASELINES_POOL_BASELINES_H_
