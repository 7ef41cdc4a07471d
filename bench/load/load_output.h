#ifndef PSA_BENCH_LOAD_LOAD_OUTPUT_H_
#define PSA_BENCH_LOAD_LOAD_OUTPUT_H_

#include <string>

#include "bench/load/load.h"

namespace psa::bench {

std::string ToText(const LoadReport& report);

// One object. docs/performance.md has the fields.
std::string ToJsonText(const LoadReport& report);

}  // namespace psa::bench

#endif  // PSA_BENCH_LOAD_LOAD_OUTPUT_H_
