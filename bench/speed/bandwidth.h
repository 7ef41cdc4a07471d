#ifndef PSA_BENCH_SPEED_BANDWIDTH_H_
#define PSA_BENCH_SPEED_BANDWIDTH_H_

#include <memory>
#include <utility>

#include "absl/status/statusor.h"
#include "base/mapping.h"
#include "kernels/thread_team.h"

namespace psa::bench {

// Measures how fast threads can read from RAM together. It holds 1 GiB, which
// is more than caches hold, and reads that as the products read weights: from
// huge pages, with prefetching, and with a thread that is done helping others.
class BandwidthMeter {
 public:
  static absl::StatusOr<std::unique_ptr<BandwidthMeter>> Create(int threads);

  // Bytes a second, by the best of several access patterns. It takes about a
  // tenth of a second. A shared host's bandwidth changes within minutes, so
  // call it right beside the work that it is compared with.
  double Measure();

 private:
  BandwidthMeter(Mapping memory, int threads)
      : memory_(std::move(memory)), team_(threads) {}

  Mapping memory_;
  kernels::ThreadTeam team_;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_SPEED_BANDWIDTH_H_
