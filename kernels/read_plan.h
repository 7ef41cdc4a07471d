#ifndef PSA_KERNELS_READ_PLAN_H_
#define PSA_KERNELS_READ_PLAN_H_

#include <cstdint>
#include <limits>
#include <span>
#include <vector>

#include "kernels/kv/summary.h"

namespace psa::kernels {

// The stopping rule is tested after this many blocks.
inline constexpr int kMicrobatchBlocks = 4;

// When one KV head stops reading. The default reads everything.
struct ReadRule {
  // What ranks the blocks. Without one, the order is from the newest back.
  const Summary* summary = nullptr;
  // Stop once this share of the mass is read; 1 never stops early.
  double threshold = 1;
  int max_blocks = std::numeric_limits<int>::max();
  // With a sketch and a threshold, lets a back end leave the lightest rows of a
  // block unread.
  bool may_skip_rows = false;
  // With a sketch, this much of each block's estimated unread mass is added
  // back to the output, with that block's mean value.
  float unread_weight = 0;
  // If above 0, a back end that skips rows stops by this and not by the
  // threshold. It bounds the root of the sum of the unread weights' squares,
  // which is how far their values will stray from their means. It needs a
  // sketch, and a threshold below 1.
  double max_error = 0;
  // Whether a back end that skips rows reads only half of a sketch's codes; see
  // ScoredChannels. It does not suit a KV type that stores its sketches, whose
  // exact scores build on theirs.
  bool scores_half_sketch = false;
  // Added to the logarithm of every estimated mass.
  float sketch_bias = 0;

  // Whether the summary's scores are masses, and not only ranks.
  bool has_estimates() const {
    return summary != nullptr && summary->form == SummaryForm::kSketch;
  }
  // Whether blocks may go unread, with only the paper's rule to estimate them.
  bool weighs_lightest_block() const {
    return !has_estimates() &&
           (threshold < 1 || max_blocks < std::numeric_limits<int>::max());
  }
};

// Blocks that will be read, and how much of them may be left out.
struct RowOffer {
  std::span<const int32_t> blocks;
  // For each query head, the logarithm of the mass that the skipped rows may
  // hold together, by the sketch's estimate.
  std::span<const float> allowances;
  // Whether rows add up as the root of the sum of their squares.
  bool by_squares = false;
};

// What a back end has left out of a RowOffer, in shares of the allowances.
struct SkippedRows {
  // For each query head, the sum over all the rows, or that of their squares.
  std::vector<float> used;
  // [query head][block of the offer]: the plain sums.
  std::vector<float> of_blocks;
};

// The policy of progressive attention for one KV head in one decode step: the
// order in which its sealed blocks are read, and when to stop. All the query
// heads that share the KV head follow one order, and each must be satisfied.
//
// A "mass" is a sum of exp(q·k). Masses are passed as natural logarithms, one
// for each query head. A plan can be started again, and then reuses its memory.
class ReadPlan {
 public:
  // `scores` is [query head][block], from the rule's summary; it is unused
  // without one. `open_mass` is -infinity if the open block is empty. A rule
  // with a `max_error` needs `squares` too: log Σ exp(2 q·k), for each score.
  void Start(const ReadRule& rule, int blocks, std::span<const float> scores,
             std::span<const float> open_mass,
             std::span<const float> squares = {});

  // Block indices, in the order to read them. The first block leads, for it
  // holds the attention sink, and the newest follows.
  std::span<const int32_t> order() const { return order_; }

  // How many blocks of the order have been read.
  int blocks_read() const { return read_; }
  bool done() const { return done_; }

  // How many more blocks are likely enough to be needed that they can be read
  // side by side: whole microbatches, but for the last. 0 once done.
  int BlocksWanted() const;
  // How many more are worth loading ahead; at least BlocksWanted.
  int BlocksLikely() const;

  // Counts the next microbatch as read. If that returns true, Test must follow.
  bool Advance();
  // `read_mass` is all that has been read, the open block included;
  // `lightest_mass` is the last microbatch's lightest block's.
  void Test(std::span<const float> read_mass,
            std::span<const float> lightest_mass);

  // Has blocks only just after the first microbatch, whose exact mass shows how
  // much may go unread. A back end that skips rows answers with TakeOffer.
  RowOffer OfferRows();
  // Commits to the offer's blocks. The skipped rows stay unread for good.
  void TakeOffer(const RowOffer& offer, const SkippedRows& skipped);

  // The share of the mass read, by the rule's estimate, as a mean over heads.
  double EstimatedShare() const;
  // For a plan that is done: what to add back of each block, over the mass
  // read, as [query head][block]. See ReadRule::unread_weight.
  std::span<const float> AddedShares();

 private:
  // The estimates that one query head has not read, in its unit: either masses
  // or their squares.
  struct Unread {
    // For each n, what is left of the blocks after n microbatches.
    std::vector<float> tails;
    // What the skipped rows hold.
    float skipped = 0;
  };
  struct QueryHead {
    float read_mass;
    float lightest_mass;
    // The logarithm that this head's estimates are relative to.
    float unit;
    Unread masses, squares;
  };

  bool by_squares() const { return rule_.max_error > 0; }
  // What the rule bounds.
  const Unread& Bounded(const QueryHead& head) const {
    return by_squares() ? head.squares : head.masses;
  }
  void Rank(std::span<const float> scores, std::span<const float> squares);
  void SumTails(const float* estimates, Unread& unread) const;
  // Unread mass over read mass.
  double UnreadRatio(int head) const;
  // How much of what it bounds the rule lets go unread.
  double Slack(const QueryHead& head) const;
  bool IsSatisfied(int head) const;
  // The fewest blocks that would leave at most `share` of the slack unread, if
  // the estimates were true.
  int PredictBlocks(double share = 1) const;

  ReadRule rule_;
  int blocks_ = 0;
  int limit_ = 0;
  int read_ = 0;
  // There is no stop before this many blocks are read.
  int committed_ = 0;
  bool done_ = true;
  // The blocks of the offer that was taken, from the second microbatch on.
  int offered_ = 0;
  std::vector<QueryHead> heads_;
  std::vector<int32_t> order_;
  // [query head][block]: exp(score - unit). For a block of the offer, only its
  // skipped rows count.
  std::vector<float> weights_;
  // The same for the squares, relative to the unit's square.
  std::vector<float> squares_;
  std::vector<float> added_;
  std::vector<float> best_log_share_;
  std::vector<float> allowances_;
  std::vector<uint64_t> sort_keys_;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_READ_PLAN_H_
