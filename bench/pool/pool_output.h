#ifndef PSA_BENCH_POOL_POOL_OUTPUT_H_
#define PSA_BENCH_POOL_POOL_OUTPUT_H_

#include <string>

#include "bench/pool/pool.h"

namespace psa::bench {

std::string ToText(const PoolReport& report);
std::string ToJsonText(const PoolReport& report);

}  // namespace psa::bench

#endif  // PSA_BENCH_POOL_POOL_OUTPUT_H_
