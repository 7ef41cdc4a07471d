#include "kernels/read_plan.h"

#include <algorithm>
#include <bit>
#include <cmath>

#include "base/divide_up.h"
#include "hwy/contrib/sort/vqsort.h"
#include "kernels/quick_math.h"

namespace psa::kernels {
namespace {

constexpr float kInfinity = std::numeric_limits<float>::infinity();

// The shares of the slack that an offer spends on unread blocks, and on those
// and skipped rows together. More for rows would save few bytes, and touch more
// blocks, which may be on disk. The rest is kept back, so that one round mostly
// meets the threshold.
constexpr double kSlackForBlocks = 0.65;
constexpr double kSlackForBoth = 0.82;
// The same under a bound on the error.
constexpr double kSquaresForBlocks = 0.7;
constexpr double kSquaresForBoth = 0.9;
// Rows are skipped because their estimates are low, so those estimates err on
// the low side. Against a threshold, they count for this many times as much.
constexpr double kSkippedRowMargin = 2;

int Microbatches(int blocks) { return DivideUp(blocks, kMicrobatchBlocks); }

}  // namespace

void ReadPlan::Start(const ReadRule& rule, int blocks,
                     std::span<const float> scores,
                     std::span<const float> open_mass,
                     std::span<const float> squares) {
  rule_ = rule;
  blocks_ = blocks;
  limit_ = std::min(blocks, rule.max_blocks);
  read_ = offered_ = 0;
  committed_ = rule.threshold < 1 ? 0 : limit_;
  done_ = limit_ == 0;
  heads_.resize(open_mass.size());
  for (size_t h = 0; h < heads_.size(); ++h) {
    QueryHead& head = heads_[h];
    head.read_mass = open_mass[h];
    head.lightest_mass = kInfinity;
    head.unit = head.masses.skipped = head.squares.skipped = 0;
  }
  order_.resize(blocks);
  if (done_) return;

  order_[0] = 0;
  for (int rank = 1; rank < blocks; ++rank) order_[rank] = blocks - rank;
  if (rule.summary != nullptr) Rank(scores, squares);
  for (size_t h = 0; rule.has_estimates() && h < heads_.size(); ++h) {
    SumTails(&weights_[h * blocks], heads_[h].masses);
    if (by_squares()) SumTails(&squares_[h * blocks], heads_[h].squares);
  }
}

void ReadPlan::Rank(std::span<const float> scores,
                    std::span<const float> squares) {
  const int blocks = blocks_;
  weights_.resize(heads_.size() * blocks);
  if (by_squares()) squares_.resize(weights_.size());
  best_log_share_.assign(blocks, -kInfinity);
  float* const best = best_log_share_.data();
  for (size_t h = 0; h < heads_.size(); ++h) {
    std::span<const float> score = scores.subspan(h * blocks, blocks);
    const std::span<float> weight =
        std::span(weights_).subspan(h * blocks, blocks);
    // Only a score that is a mass can be weighed against the open block.
    const float open = rule_.has_estimates() ? heads_[h].read_mass : -kInfinity;
    const float unit = heads_[h].unit = Larger(Largest(score), open);
    for (int b = 0; b < blocks; ++b) weight[b] = QuickExp(score[b] - unit);
    float total =
        unit + std::log(Fold(weight, 0, std::plus<>()) + std::exp(open - unit));
    if (by_squares()) {
      score = squares.subspan(h * blocks, blocks);
      float* const square = &squares_[h * blocks];
      for (int b = 0; b < blocks; ++b)
        square[b] = QuickExp(score[b] - 2 * unit);
      total *= 2;
    }
    for (int b = 0; b < blocks; ++b)
      best[b] = Larger(score[b] - total, best[b]);
  }
  if (blocks <= 2) return;

  // The bits of a positive float sort as it does; the index breaks ties.
  sort_keys_.resize(blocks - 2);
  for (int b = 1; b < blocks - 1; ++b) {
    sort_keys_[b - 1] =
        uint64_t{std::bit_cast<uint32_t>(std::abs(best[b]))} << 32 | b;
  }
  static thread_local const hwy::Sorter sorter;
  sorter(sort_keys_.data(), sort_keys_.size(), hwy::SortAscending());
  for (int rank = 2; rank < blocks; ++rank) {
    order_[rank] = static_cast<int32_t>(sort_keys_[rank - 2]);
  }
}

void ReadPlan::SumTails(const float* estimates, Unread& unread) const {
  const int microbatches = Microbatches(blocks_);
  unread.tails.resize(microbatches + 1);
  // From the lightest up, so that small tails keep their precision.
  float tail = unread.tails[microbatches] = 0;
  for (int n = microbatches - 1; n >= 0; --n) {
    const int first = n * kMicrobatchBlocks;
    float sum = 0;
    for (int rank = first; rank < std::min(first + kMicrobatchBlocks, blocks_);
         ++rank) {
      sum += estimates[order_[rank]];
    }
    unread.tails[n] = tail += sum;
  }
}

double ReadPlan::UnreadRatio(int head) const {
  const QueryHead& query = heads_[head];
  if (read_ == blocks_ && query.masses.skipped == 0) return 0;
  if (!rule_.has_estimates()) {
    // The paper's rule: no unread block outweighs the lightest one seen.
    return std::exp(double{query.lightest_mass} - query.read_mass) *
           (blocks_ - read_);
  }
  double unread =
      query.masses.tails[Microbatches(read_)] + query.masses.skipped;
  // A block limit can end inside a microbatch.
  for (int rank = read_; rank < blocks_ && rank % kMicrobatchBlocks != 0;
       ++rank) {
    unread += weights_[head * blocks_ + order_[rank]];
  }
  return unread * std::exp(double{query.unit} - query.read_mass);
}

bool ReadPlan::Advance() {
  read_ = std::min(read_ + kMicrobatchBlocks, limit_);
  return read_ >= committed_ || rule_.weighs_lightest_block();
}

void ReadPlan::Test(std::span<const float> read_mass,
                    std::span<const float> lightest_mass) {
  bool covered = rule_.threshold < 1;
  for (size_t h = 0; h < heads_.size(); ++h) {
    heads_[h].read_mass = read_mass[h];
    heads_[h].lightest_mass =
        std::min(heads_[h].lightest_mass, lightest_mass[h]);
    covered = covered && IsSatisfied(h);
  }
  done_ = covered || read_ == limit_;
}

double ReadPlan::Slack(const QueryHead& head) const {
  const double total = head.masses.tails[Microbatches(read_)] +
                       head.masses.skipped +
                       std::exp(double{head.read_mass} - head.unit);
  const double error = rule_.max_error * total;
  return by_squares() ? error * error : (1 - rule_.threshold) * total;
}

bool ReadPlan::IsSatisfied(int head) const {
  if (!by_squares()) return 1 / (1 + UnreadRatio(head)) >= rule_.threshold;
  const Unread& squares = heads_[head].squares;
  return squares.tails[Microbatches(read_)] + squares.skipped <=
         Slack(heads_[head]);
}

int ReadPlan::PredictBlocks(double share) const {
  int needed = Microbatches(read_);
  for (const QueryHead& head : heads_) {
    const Unread& unread = Bounded(head);
    const double most = share * Slack(head) - unread.skipped;
    while (needed < Microbatches(blocks_) && unread.tails[needed] > most)
      ++needed;
  }
  return std::min(needed * kMicrobatchBlocks, limit_);
}

RowOffer ReadPlan::OfferRows() {
  if (!rule_.may_skip_rows || !rule_.has_estimates() || done_ ||
      read_ != kMicrobatchBlocks || committed_ > 0) {
    return {};
  }
  const int end =
      PredictBlocks(by_squares() ? kSquaresForBlocks : kSlackForBlocks);
  allowances_.resize(heads_.size());
  for (size_t h = 0; h < heads_.size(); ++h) {
    const QueryHead& head = heads_[h];
    const double left =
        (by_squares() ? kSquaresForBoth : kSlackForBoth) * Slack(head) -
        Bounded(head).tails[Microbatches(end)];
    // Only a block limit can leave nothing.
    if (!(left > 0)) return {};
    allowances_[h] =
        head.unit +
        std::log(by_squares() ? std::sqrt(left) : left / kSkippedRowMargin);
  }
  return {order().first(end).subspan(read_), allowances_, by_squares()};
}

void ReadPlan::TakeOffer(const RowOffer& offer, const SkippedRows& skipped) {
  offered_ = std::ssize(offer.blocks);
  committed_ = read_ + offered_;
  for (size_t h = 0; h < heads_.size(); ++h) {
    QueryHead& head = heads_[h];
    const float allowance = std::exp(offer.allowances[h] - head.unit);
    const auto of_blocks =
        std::span(skipped.of_blocks).subspan(h * offered_, offered_);
    for (int i = 0; i < offered_; ++i)
      weights_[h * blocks_ + offer.blocks[i]] = of_blocks[i] * allowance;
    if (by_squares()) {
      head.masses.skipped = Fold(of_blocks, 0, std::plus<>()) * allowance;
      head.squares.skipped = skipped.used[h] * allowance * allowance;
    } else {
      head.masses.skipped = kSkippedRowMargin * skipped.used[h] * allowance;
    }
  }
}

std::span<const float> ReadPlan::AddedShares() {
  added_.resize(weights_.size());
  for (size_t h = 0; h < heads_.size(); ++h) {
    // The bound keeps the shares finite, however wrong the estimates were.
    const float factor = rule_.unread_weight *
                         std::exp(std::min(heads_[h].unit - heads_[h].read_mass,
                                           -kLeastExponent));
    const float* const weights = &weights_[h * blocks_];
    float* const added = &added_[h * blocks_];
    for (int b = 0; b < blocks_; ++b) added[b] = factor * weights[b];
    for (int rank = 0; rank < read_; ++rank) {
      if (rank < kMicrobatchBlocks || rank >= kMicrobatchBlocks + offered_)
        added[order_[rank]] = 0;
    }
  }
  return added_;
}

int ReadPlan::BlocksWanted() const {
  if (done_) return 0;
  if (committed_ > read_) return committed_ - read_;
  int microbatches = 1;
  // The first microbatch holds most of the mass, and no prediction is sound
  // until that is known exactly. Later ones stay short of the prediction, since
  // a read past the stop is wasted.
  if (rule_.has_estimates() && read_ > 0) {
    microbatches = std::max(1, Microbatches(PredictBlocks() - read_) * 7 / 8);
  }
  return std::min(microbatches * kMicrobatchBlocks, limit_ - read_);
}

int ReadPlan::BlocksLikely() const {
  if (done_) return 0;
  if (committed_ > read_) return committed_ - read_;
  // Without a prediction, the paper's pipeline: one microbatch ahead.
  const int likely = rule_.has_estimates()
                         ? std::max(PredictBlocks() - read_, kMicrobatchBlocks)
                         : 2 * kMicrobatchBlocks;
  return std::min(likely, limit_ - read_);
}

double ReadPlan::EstimatedShare() const {
  double sum = 0;
  for (size_t h = 0; h < heads_.size(); ++h) sum += 1 / (1 + UnreadRatio(h));
  return sum / heads_.size();
}

}  // namespace psa::kernels
