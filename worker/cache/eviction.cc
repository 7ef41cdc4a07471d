#include "worker/cache/eviction.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdlib>
#include <ranges>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/text/choices.h"

namespace psa::worker {
namespace {

class FirstInFirstOut : public EvictionPolicy {
 public:
  void OnArrival(EvictionState& block) override { block.score = ++clock_; }
  void OnRead(EvictionState& /*block*/, bool /*hit*/) override {}
  void OnScan(EvictionState& /*block*/) override {}

 private:
  int64_t clock_ = 0;
};

class LeastRecentlyUsed : public FirstInFirstOut {
 public:
  void OnRead(EvictionState& block, bool /*hit*/) override { OnArrival(block); }
  void OnScan(EvictionState& block) override { OnArrival(block); }
};

// Keeps the blocks with the highest count of reads, in which old reads fade.
//
// A count is stored as the time at which a single read would be worth as much.
// All counts fade alike, so none needs an update as time passes.
class MostOftenRead : public EvictionPolicy {
 public:
  MostOftenRead() {
    for (size_t i = 0; i < gains_.size(); ++i) {
      gains_[i] = std::lround(
          kHalfLife * std::log2(1 + std::exp2(-1.0 * i * kGrain / kHalfLife)));
    }
  }

  int64_t Rank(const EvictionState& block) const override {
    return block.score - (block.missed_in == step() ? block.penalty : 0);
  }

  void OnArrival(EvictionState& /*block*/) override {}

  void OnRead(EvictionState& block, bool hit) override {
    const int64_t before = block.score;
    const size_t gap = std::abs(now_ - before) / kGrain;
    block.score =
        std::max(now_, before) + (gap < gains_.size() ? gains_[gap] : 0);
    if (hit) return;
    // A block that was loaded must not outrank those that this step has yet to
    // read. Else a step that reads more than the pool holds would evict each
    // block just before it is needed, as LRU does.
    block.missed_in = step();
    block.penalty = block.score - std::max(before, now_ - kStep) + 1;
  }

  // Prefill reads every block, and so says nothing of which ones matter.
  void OnScan(EvictionState& /*block*/) override {}
  void OnStep() override { now_ += kStep; }

 private:
  static constexpr int64_t kStep = 1024;
  static constexpr int64_t kHalfLife = 8 * kStep;
  static constexpr int64_t kGrain = kHalfLife / 64;

  uint32_t step() const { return now_ / kStep; }

  // What a read adds to the larger of two counts, by the gap between them.
  std::array<int32_t, 12 * kHalfLife / kGrain> gains_;
  int64_t now_ = 0;
};

template <typename Policy>
std::unique_ptr<EvictionPolicy> New() {
  return std::make_unique<Policy>();
}

constexpr std::pair<const char*, std::unique_ptr<EvictionPolicy> (*)()>
    kPolicies[] = {{"frequency", New<MostOftenRead>},
                   {"lru", New<LeastRecentlyUsed>},
                   {"fifo", New<FirstInFirstOut>}};

}  // namespace

void Evictor::List(kvstore::BlockId block, Entry& entry, bool idle) {
  if (std::exchange(entry.listed, true)) return;
  entry.listed_rank = RankOf(entry, idle);
  QueueOf(entry.layer).emplace(entry.listed_rank, block);
}

void Evictor::Unlist(kvstore::BlockId block, Entry& entry) {
  if (std::exchange(entry.listed, false))
    QueueOf(entry.layer).erase({entry.listed_rank, block});
}

std::optional<kvstore::BlockId> Evictor::First(std::optional<int> layer) {
  const Queue& queue = QueueOf(layer);
  if (queue.empty()) return std::nullopt;
  return queue.begin()->second;
}

std::vector<std::string> EvictionPolicyNames() {
  const auto names = std::views::keys(kPolicies);
  return {names.begin(), names.end()};
}

absl::StatusOr<std::unique_ptr<EvictionPolicy>> NewEvictionPolicy(
    const std::string& name) {
  for (const auto& [known, make] : kPolicies) {
    if (name == known) return make();
  }
  return absl::InvalidArgumentError(
      absl::StrCat("--eviction must be ", JoinChoices(EvictionPolicyNames()),
                   ", not \"", name, "\""));
}

}  // namespace psa::worker
