#ifndef PSA_WORKER_CACHE_CACHE_OPTIONS_H_
#define PSA_WORKER_CACHE_CACHE_OPTIONS_H_

#include <functional>
#include <limits>
#include <memory>
#include <string>

namespace psa::worker {

class DiskIo;
class EvictionPolicy;
class Evictor;

// How a worker runs its KV cache.
struct CacheOptions {
  // The name of a policy in eviction.cc.
  std::string eviction = "frequency";
  // False reads the disk on threads, as where io_uring is forbidden.
  bool io_uring = true;

  // The most blocks that one head loads ahead of its reading; at least 4.
  int max_blocks_ahead = std::numeric_limits<int>::max();

  // Tests and benchmarks replace parts of the cache through these.
  std::function<std::unique_ptr<Evictor>(std::unique_ptr<EvictionPolicy>)>
      new_evictor;
  std::function<std::unique_ptr<DiskIo>(std::unique_ptr<DiskIo>)> wrap_io;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_CACHE_CACHE_OPTIONS_H_
