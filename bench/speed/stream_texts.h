#ifndef PSA_BENCH_SPEED_STREAM_TEXTS_H_
#define PSA_BENCH_SPEED_STREAM_TEXTS_H_

#include <cstdint>
#include <vector>

#include "absl/status/statusor.h"
#include "bench/dataset.h"
#include "model/tokenizer.h"

namespace psa::bench {

// `length` tokens for each of `streams` streams, with no text used twice, so
// that no two hold the same KV. A stream begins with a document of its own
// while there are any, and runs on into the next if that is too short.
absl::StatusOr<std::vector<std::vector<int32_t>>> MakeStreamTexts(
    const std::vector<Dataset>& datasets, const model::Tokenizer& tokenizer,
    int streams, int length);

}  // namespace psa::bench

#endif  // PSA_BENCH_SPEED_STREAM_TEXTS_H_
