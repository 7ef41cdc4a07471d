#ifndef PSA_SCHEDULER_CORE_CACHE_COMMANDS_H_
#define PSA_SCHEDULER_CORE_CACHE_COMMANDS_H_

#include <cstdint>
#include <deque>
#include <future>
#include <optional>

#include "absl/status/statusor.h"
#include "psa/v1/worker.pb.h"

namespace psa::scheduler {

// The cache commands that wait for one worker. Each plan carries at most one.
// Not thread-safe.
class CacheCommands {
 public:
  using Report = absl::StatusOr<v1::CacheReport>;

  CacheCommands() = default;
  CacheCommands(const CacheCommands&) = delete;
  // Fails the commands that remain.
  ~CacheCommands();

  // ResourceExhausted if kMaxCacheCommands wait.
  absl::StatusOr<std::future<Report>> Add(const v1::CacheCommand& command);

  // Whether the next plan would carry a command.
  bool due() const { return !waiting_.empty() && !sent_in_; }
  void AttachTo(v1::StepPlan& plan);
  void Collect(const v1::StepResult& result);

 private:
  struct Entry {
    v1::CacheCommand command;
    std::promise<Report> report;
  };

  std::deque<Entry> waiting_;
  // The step that carries the oldest command.
  std::optional<uint64_t> sent_in_;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_CACHE_COMMANDS_H_
