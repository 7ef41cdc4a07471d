#ifndef PSA_SCHEDULER_CORE_ROUTER_H_
#define PSA_SCHEDULER_CORE_ROUTER_H_

#include <cstdint>
#include <list>
#include <map>
#include <span>
#include <string>
#include <unordered_map>
#include <vector>

#include "absl/strings/string_view.h"

namespace psa::scheduler {

// A hash for each run of kPrefixTokens that a worker could take from its cache.
// Each covers the salt and all tokens up to its run's end.
using Prefixes = std::vector<uint64_t>;
Prefixes HashPrefixes(absl::string_view salt, std::span<const int32_t> prompt);

// Chooses a request's worker: the one that holds its prefix, unless that one is
// so much busier that prefilling elsewhere is cheaper. It knows what it sent
// where, and not what was evicted since, so a wrong guess costs only a prefill.
// Not thread-safe.
class Router {
 public:
  // One more request on a worker weighs as much as prefilling this many tokens.
  static constexpr int kTokensPerRequest = 256;
  // Each request queued for a full worker weighs this many.
  static constexpr int kTokensPerQueued = 1024;
  // A request waits for a full worker that has its prefix only as long as a
  // prefill at this speed would take, if another worker has room.
  static constexpr int kTokensPerSecond = 2000;
  // What is remembered: runs for each worker, and workers.
  static constexpr size_t kMostRuns = size_t{1} << 16;
  static constexpr size_t kMostWorkers = 256;

  struct Candidate {
    absl::string_view name;
    int requests = 0;
    // How many older requests wait for this worker.
    int queued = 0;
    bool has_room = true;
  };

  // An index into `candidates`, which is not empty. If that worker has no room,
  // the request should wait for it. `seconds_waited` is how long it has passed
  // over workers that had room.
  size_t Choose(const Prefixes& prefixes, std::span<const Candidate> candidates,
                double seconds_waited) const;

  // Notes that a prompt went to the worker of that name, whose cache holds
  // about `cache_tokens`. The memory outlasts the worker, as its pool does.
  void Remember(const std::string& name, int64_t cache_tokens,
                const Prefixes& prefixes);

  // Call it when the worker's cache is emptied.
  void Forget(const std::string& name) { memories_.erase(name); }

  int64_t CachedTokens(absl::string_view name, const Prefixes& prefixes) const;

 private:
  struct Memory {
    // Newest first. A run is never older than those that extend it, so what is
    // known of a prompt is always a prefix.
    std::list<uint64_t> order;
    std::unordered_map<uint64_t, std::list<uint64_t>::iterator> runs;
    uint64_t last_use = 0;
  };

  std::map<std::string, Memory, std::less<>> memories_;
  uint64_t uses_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_ROUTER_H_
