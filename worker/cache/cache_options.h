#ifndef PSA_WORKER_CACHE_CACHE_OPTIONS_H_
#define PSA_WORKER_CACHE_CACHE_OPTIONS_H_

#include <functional>
#include <memory>
#include <string>

namespace psa::worker {

class DiskIo;

// How a worker runs its KV cache.
struct CacheOptions {
  // See eviction.h.
  std::string eviction = "frequency";
  // False reads the disk on threads, as where io_uring is forbidden.
  bool io_uring = true;

  // The baselines that `psa bench pool` measures against: a pool for each
  // layer, and loading each microbatch only when its turn has come.
  bool per_layer = false;
  bool pipelined = true;

  // For tests, to delay or spoil transfers.
  std::function<std::unique_ptr<DiskIo>(std::unique_ptr<DiskIo>)> wrap_io;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_CACHE_OPTIONS_H_
