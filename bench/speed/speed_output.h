#ifndef PSA_BENCH_SPEED_SPEED_OUTPUT_H_
#define PSA_BENCH_SPEED_SPEED_OUTPUT_H_

#include <string>

#include "bench/speed/speed.h"

namespace psa::bench {

std::string ToText(const SpeedReport& report);

// One object. docs/performance.md has the fields.
std::string ToJsonText(const SpeedReport& report);

}  // namespace psa::bench

#endif  // PSA_BENCH_SPEED_SPEED_OUTPUT_H_
