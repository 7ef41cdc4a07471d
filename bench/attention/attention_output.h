#ifndef PSA_BENCH_ATTENTION_ATTENTION_OUTPUT_H_
#define PSA_BENCH_ATTENTION_ATTENTION_OUTPUT_H_

#include <string>

#include "bench/attention/attention.h"

namespace psa::bench {

std::string ToText(const AttentionReport& report);
std::string ToJsonText(const AttentionReport& report);

}  // namespace psa::bench

#endif  // PSA_BENCH_ATTENTION_ATTENTION_OUTPUT_H_
