#include "bench/speed/bandwidth.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>

#include "absl/memory/memory.h"
#include "base/status_macros.h"
#include "bench/stopwatch.h"

namespace psa::bench {
namespace {

constexpr int64_t kTotalBytes = int64_t{1} << 30;
// What a thread claims at least.
constexpr int64_t kPieceBytes = 2 << 20;
constexpr int64_t kPrefetchBytes = 3072;

// Reads `kRuns` equal parts of the bytes side by side. A cache line is fetched
// whole, so one load a line moves every byte, on any instruction set.
template <int kRuns>
void ReadEveryLine(const std::byte* data, int64_t bytes) {
  constexpr int64_t kLine = 64;
  const int64_t run_bytes = bytes / kRuns;
  std::byte seen = {};
  for (int64_t offset = 0; offset < run_bytes; offset += kLine) {
    for (int run = 0; run < kRuns; ++run) {
      const std::byte* const line = data + run * run_bytes + offset;
      __builtin_prefetch(line + kPrefetchBytes);
      seen |= *line;
    }
  }
  [[maybe_unused]] volatile const std::byte kept = seen;
}

}  // namespace

absl::StatusOr<std::unique_ptr<BandwidthMeter>> BandwidthMeter::Create(
    int threads) {
  PSA_ASSIGN_OR_RETURN(Mapping memory,
                       Mapping::Private(kTotalBytes + kPrefetchBytes));
  // Pages that were never written would all be one page of zeros.
  std::memset(memory.data(), 1, kTotalBytes + kPrefetchBytes);
  return absl::WrapUnique(new BandwidthMeter(std::move(memory), threads));
}

double BandwidthMeter::Measure() {
  double best = 0;
  // Processors differ in how many runs keep the most fetches in flight.
  for (const auto read :
       {ReadEveryLine<1>, ReadEveryLine<2>, ReadEveryLine<4>}) {
    const Stopwatch watch;
    team_.For(kTotalBytes / kPieceBytes, /*grain=*/1,
              [&](int begin, int end, int /*thread*/) {
                read(memory_.data() + begin * kPieceBytes,
                     (end - begin) * kPieceBytes);
              });
    best = std::max(best, kTotalBytes / watch.Seconds());
  }
  return best;
}

}  // namespace psa::bench
