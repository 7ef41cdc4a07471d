#ifndef PSA_SCHEDULER_CORE_PREFILL_COST_H_
#define PSA_SCHEDULER_CORE_PREFILL_COST_H_

#include <array>
#include <cstdint>
#include <span>

namespace psa::scheduler {

// Predicts how long one worker takes to prefill, from the steps that it has
// run. A token costs more the deeper it lies, so there is a rate for each
// range of depths.
class PrefillCost {
 public:
  // The tokens at the positions [begin, end).
  struct Chunk {
    int begin;
    int end;
  };

  // Whether any step was long enough to learn from. Until then, every token
  // costs the same, and next to nothing.
  bool known() const { return known_; }
  double Seconds(Chunk chunk) const;
  // Where the longest chunk from `begin` that takes at most `seconds` ends,
  // or `limit`.
  int EndWithin(int begin, int limit, double seconds) const;

  // Learns from a step that also decoded `decodes` sequences.
  void Observe(std::span<const Chunk> chunks, int decodes, double seconds);

 private:
  static constexpr int kRanges = 90;

  // The first is 512 tokens, and then there are four to each doubling.
  static constexpr int64_t EndOf(int range) {
    return int64_t{4 + range % 4} << (7 + range / 4);
  }
  static int RangeOf(int position);
  double Rate(int range) const;

  // Seconds for a token; 0 if not yet seen.
  std::array<double, kRanges> rates_ = {};
  bool known_ = false;
  // The seconds of the latest step that only decoded.
  double decode_seconds_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_CORE_PREFILL_COST_H_
