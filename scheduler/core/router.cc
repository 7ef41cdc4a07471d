#include "scheduler/core/router.h"

#include <algorithm>
#include <cstring>
#include <optional>

#include "base/prefix_hash.h"

namespace psa::scheduler {

Prefixes HashPrefixes(absl::string_view salt, std::span<const int32_t> prompt) {
  Prefixes prefixes;
  PrefixHash hash = ExtendHash({}, salt);
  // The last token never comes from the cache.
  for (; prompt.size() > kPrefixTokens;
       prompt = prompt.subspan(kPrefixTokens)) {
    hash = ExtendHash(hash, prompt.first(kPrefixTokens));
    std::memcpy(&prefixes.emplace_back(), hash.data(), sizeof(uint64_t));
  }
  return prefixes;
}

size_t Router::Choose(const Prefixes& prefixes,
                      std::span<const Candidate> candidates,
                      double seconds_waited) const {
  struct Best {
    size_t index;
    int64_t cached;
    int64_t cost;
  };
  std::optional<Best> free;
  std::optional<Best> full;
  for (size_t i = 0; i < candidates.size(); ++i) {
    const Candidate& worker = candidates[i];
    const int64_t cached = CachedTokens(worker.name, prefixes);
    const int64_t cost = kTokensPerRequest * worker.requests +
                         kTokensPerQueued * worker.queued - cached;
    std::optional<Best>& best = worker.has_room ? free : full;
    if (!best || cost < best->cost) best = {i, cached, cost};
  }
  if (!full) return free->index;
  if (!free) return full->index;
  const int64_t saved = full->cached - free->cached;
  const bool worth_waiting =
      saved > kTokensPerQueued * (candidates[full->index].queued + 1) &&
      saved > kTokensPerSecond * seconds_waited;
  return worth_waiting ? full->index : free->index;
}

void Router::Remember(const std::string& name, int64_t cache_tokens,
                      const Prefixes& prefixes) {
  if (memories_.size() == kMostWorkers && !memories_.contains(name)) {
    memories_.erase(std::ranges::min_element(
        memories_, {},
        [](const auto& entry) { return entry.second.last_use; }));
  }
  Memory& memory = memories_[name];
  memory.last_use = ++uses_;
  for (auto run = prefixes.rbegin(); run != prefixes.rend(); ++run) {
    const auto [known, is_new] = memory.runs.try_emplace(*run);
    if (is_new) {
      known->second = memory.order.insert(memory.order.begin(), *run);
    } else {
      memory.order.splice(memory.order.begin(), memory.order, known->second);
    }
  }
  const size_t most = std::min<size_t>(kMostRuns, cache_tokens / kPrefixTokens);
  for (; memory.order.size() > most; memory.order.pop_back()) {
    memory.runs.erase(memory.order.back());
  }
}

int64_t Router::CachedTokens(absl::string_view name,
                             const Prefixes& prefixes) const {
  const auto memory = memories_.find(name);
  if (memory == memories_.end()) return 0;
  const auto first_unknown = std::ranges::partition_point(
      prefixes,
      [&](uint64_t run) { return memory->second.runs.contains(run); });
  return (first_unknown - prefixes.begin()) * kPrefixTokens;
}

}  // namespace psa::scheduler
