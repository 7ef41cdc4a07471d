#include "bench/speed/bandwidth.h"

#include <sys/mman.h>

#include <algorithm>
#include <barrier>
#include <chrono>
#include <cstdint>
#include <cstring>
#include <memory>
#include <new>
#include <thread>
#include <vector>

namespace psa::bench {
namespace {

constexpr size_t kTotalBytes = size_t{1} << 30;
constexpr size_t kHugePage = size_t{2} << 20;
constexpr int kPasses = 6;

// A cache line is fetched whole, so one load a line moves every byte, on any
// instruction set. Several runs at once keep more fetches in flight than one.
uint64_t ReadEveryLine(const char* data, size_t bytes) {
  constexpr size_t kLine = 64;
  constexpr size_t kRuns = 4;
  const size_t run_bytes = bytes / kRuns;
  uint64_t sum = 0;
  for (size_t offset = 0; offset < run_bytes; offset += kLine) {
    for (size_t run = 0; run < kRuns; ++run) {
      sum += data[run * run_bytes + offset];
    }
  }
  return sum;
}

}  // namespace

double MeasureReadBandwidth(int threads) {
  using Clock = std::chrono::steady_clock;
  const size_t bytes =
      std::max(kTotalBytes / threads / kHugePage, size_t{1}) * kHugePage;
  std::vector<Clock::time_point> marks;
  marks.reserve(kPasses + 1);
  std::barrier all(threads, [&]() noexcept { marks.push_back(Clock::now()); });
  const auto read = [&] {
    const auto buffer =
        std::make_unique_for_overwrite<char[]>(bytes + kHugePage);
    char* data = buffer.get() + kHugePage -
                 reinterpret_cast<uintptr_t>(buffer.get()) % kHugePage;
    madvise(data, bytes, MADV_HUGEPAGE);
    std::memset(data, 1, bytes);
    all.arrive_and_wait();
    for (int pass = 0; pass < kPasses; ++pass) {
      [[maybe_unused]] volatile const uint64_t kept =
          ReadEveryLine(data, bytes);
      all.arrive_and_wait();
    }
  };
  {
    std::vector<std::jthread> readers(threads);
    for (std::jthread& reader : readers) reader = std::jthread(read);
  }
  std::chrono::duration<double> best = marks[1] - marks[0];
  for (int pass = 1; pass < kPasses; ++pass) {
    best = std::min<decltype(best)>(best, marks[pass + 1] - marks[pass]);
  }
  return bytes * threads / best.count();
}

}  // namespace psa::bench
