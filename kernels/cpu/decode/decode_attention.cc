#include "kernels/cpu/decode/decode_attention.h"

#include <algorithm>
#include <atomic>
#include <bit>
#include <cmath>
#include <deque>
#include <vector>

#include "base/divide_up.h"
#include "kernels/cpu/decode/mean_values.h"
#include "kernels/cpu/decode/microbatch_attention.h"
#include "kernels/cpu/decode/row_chooser.h"
#include "kernels/cpu/decode/score_summaries.h"
#include "kernels/cpu/line_vector.h"
#include "kernels/cpu/task_groups.h"
#include "kernels/quick_math.h"

namespace psa::kernels::cpu {
namespace {

// Bounds the partial results that wait to be merged.
constexpr int kMostBlocksInRound = 64 * kMicrobatchBlocks;

constexpr RowMask kEveryRow = ~RowMask{0};

// One KV head in a decode step. A round is a number of tasks that any threads
// may run; the one that ends the last task draws the round's conclusion.
class alignas(64) HeadReader {
 public:
  // The first round: task 0 is the open block, and the others score summaries.
  int StartRanking(const AttentionShape& shape, const DecodeHead& head) {
    shape_ = &shape;
    head_ = &head;
    blocks_read_ = rows_skipped_ = 0;
    scores_.Reset(shape, head);
    rows_.assign(head.blocks, kEveryRow);
    log_mass_.resize(shape.group);
    lightest_.assign(shape.group, 0);
    block_masses_.clear();
    block_weights_.clear();
    ReservePartials(1);
    const int scored = head.rule.summary != nullptr ? head.blocks : 0;
    return StartRound(1 + DivideUp(scored, kScoreTileBlocks));
  }

  void RunRanking(int begin, int end, bool dot_product) {
    if (begin == 0) {
      AttendMicrobatches(
          *shape_, *head_,
          {{&head_->open, 1}, &kEveryRow, total().sums, &head_->blocks}, 0, 1);
    }
    if (end > 1) {
      ScoreSummaries(*shape_, *head_, std::max(0, begin - 1) * kScoreTileBlocks,
                     std::min(head_->blocks, (end - 1) * kScoreTileBlocks),
                     dot_product, scores_);
    }
    if (!EndTasks(end - begin)) return;
    if (head_->sinks != nullptr) MergeSinks();
    UpdateLogMass();
    plan_.Start(head_->rule, head_->blocks, scores_.blocks, log_mass_,
                scores_.squares);
    Conclude();
  }

  // The later rounds: a task for each microbatch.
  int StartReading(std::span<const BlockView> blocks) {
    if (blocks.empty()) return 0;
    const int microbatches = DivideUp(blocks.size(), kMicrobatchBlocks);
    ReservePartials(microbatches);
    round_ = {blocks,       &rows_[blocks_read_],
              part(0).sums, plan_.order().data(),
              blocks_read_, head_->rule.has_estimates() ? &scores_ : nullptr};
    blocks_read_ += blocks.size();
    return StartRound(microbatches);
  }

  void RunReading(int begin, int end, RowChooser& chooser) {
    AttendMicrobatches(*shape_, *head_, round_, begin, end);
    if (!EndTasks(end - begin)) return;
    for (int task = 0; task < tasks_ && !plan_.done(); ++task)
      Merge(part(task));
    if (const RowOffer offer = plan_.OfferRows(); !offer.blocks.empty())
      SkipRows(offer, chooser);
    Conclude();
  }

  const HeadProgress& progress() const { return progress_; }

 private:
  // The block's mass for one query head is mass * exp(best).
  struct BlockMass {
    int block, query_head;
    float best, mass;
  };

  Partial total() { return part(-1); }
  Partial part(int task) {
    return {*shape_, partials_.data() + (task + 1) * Partial::Floats(*shape_)};
  }
  void ReservePartials(int parts) {
    partials_.Reserve((parts + 1) * Partial::Floats(*shape_));
  }

  int StartRound(int tasks) {
    unfinished_.store(tasks, std::memory_order_relaxed);
    return tasks_ = tasks;
  }
  bool EndTasks(int count) {
    return unfinished_.fetch_sub(count, std::memory_order_acq_rel) == count;
  }

  void UpdateLogMass() {
    const Partial sum = total();
    for (int q = 0; q < shape_->group; ++q)
      log_mass_[q] = sum.best[q] + std::log(sum.mass[q]);
  }

  void MergeSinks() {
    const Partial sinks = part(0);
    std::fill_n(sinks.sums, Partial::Floats(*shape_), 0);
    std::copy_n(head_->sinks, shape_->group, sinks.best);
    std::fill_n(sinks.mass, shape_->group, 1);
    MergePartial(*shape_, sinks, total());
  }

  void Merge(const Partial& partial) {
    MergePartial(*shape_, partial, total());
    const int first = plan_.blocks_read();
    const bool tests = plan_.Advance();
    if (head_->weighs_blocks || head_->rule.weighs_lightest_block())
      NoteBlockMasses(partial, first);
    if (!tests) return;
    UpdateLogMass();
    plan_.Test(log_mass_, lightest_);
  }

  // The microbatch has the blocks of the order from `first` on.
  void NoteBlockMasses(const Partial& partial, int first) {
    for (int q = 0; q < shape_->group; ++q) {
      const std::span masses(partial.block_masses + q * kMicrobatchBlocks,
                             plan_.blocks_read() - first);
      if (head_->rule.weighs_lightest_block())
        lightest_[q] = partial.best[q] + std::log(std::ranges::min(masses));
      for (int i = 0; head_->weighs_blocks && i < std::ssize(masses); ++i) {
        block_masses_.push_back(
            {plan_.order()[first + i], q, partial.best[q], masses[i]});
      }
    }
  }

  void WeighBlocks() {
    block_weights_.assign(head_->blocks, 0);
    for (const auto& [block, q, best, mass] : block_masses_)
      block_weights_[block] += mass * QuickExp(best - log_mass_[q]);
  }

  void SkipRows(const RowOffer& offer, RowChooser& chooser) {
    const auto rows =
        std::span(rows_).subspan(plan_.blocks_read(), offer.blocks.size());
    chooser.Choose(scores_, offer, rows);
    plan_.TakeOffer(offer, chooser.skipped);
    for (const RowMask mask : rows) rows_skipped_ += std::popcount(~mask);
  }

  void Conclude() {
    if (!plan_.done()) {
      const auto unread = plan_.order().subspan(plan_.blocks_read());
      progress_ = {.wanted = unread.first(
                       std::min(plan_.BlocksWanted(), kMostBlocksInRound)),
                   .likely = unread.first(plan_.BlocksLikely())};
      return;
    }
    const Partial sum = total();
    const int size = shape_->layout.head_size;
    for (int q = 0; q < shape_->group; ++q) {
      const float per_mass = 1 / sum.mass[q];
      for (int at = q * size; at < (q + 1) * size; ++at)
        head_->outputs[at] = sum.sums[at] * per_mass;
    }
    if (head_->rule.unread_weight > 0 && head_->blocks > 0)
      AddMeanValues(*shape_, *head_, plan_.AddedShares());
    if (head_->weighs_blocks) WeighBlocks();
    progress_ = {.blocks_read = blocks_read_,
                 .rows_skipped = rows_skipped_,
                 .tokens_read = static_cast<int>(*sum.tokens_read),
                 .estimated_share = plan_.EstimatedShare(),
                 .log_mass = log_mass_,
                 .block_weights = block_weights_};
  }

  const AttentionShape* shape_ = nullptr;
  const DecodeHead* head_ = nullptr;
  Microbatches round_;
  int blocks_read_ = 0;
  int rows_skipped_ = 0;
  int tasks_ = 0;
  std::atomic<int> unfinished_ = 0;
  SummaryScores scores_;
  // What to read of each block, by rank.
  std::vector<RowMask> rows_;
  std::vector<float> log_mass_, lightest_;
  std::vector<BlockMass> block_masses_;
  std::vector<float> block_weights_;
  // The total, then one for each task.
  LineVector<float> partials_;
  ReadPlan plan_;
  HeadProgress progress_;
};

class CpuDecodeAttention : public DecodeAttention {
 public:
  CpuDecodeAttention(ThreadTeam& team, bool dot_product)
      : team_(team), dot_product_(dot_product), choosers_(team.threads()) {}

  std::span<const HeadProgress> Begin(
      const AttentionShape& shape, std::span<const DecodeHead> heads) override {
    shape_ = shape;
    progress_.resize(heads.size());
    if (readers_.size() < heads.size()) readers_.resize(heads.size());
    tasks_.Clear();
    for (size_t i = 0; i < heads.size(); ++i)
      tasks_.Add(readers_[i].StartRanking(shape_, heads[i]));
    return RunRound([&](HeadReader& reader, int begin, int end, int) {
      reader.RunRanking(begin, end, dot_product_);
    });
  }

  std::span<const HeadProgress> Read(
      std::span<const std::span<const BlockView>> blocks,
      absl::FunctionRef<void()> meanwhile) override {
    tasks_.Clear();
    for (size_t i = 0; i < blocks.size(); ++i)
      tasks_.Add(readers_[i].StartReading(blocks[i]));
    return RunRound(
        [&](HeadReader& reader, int begin, int end, int thread) {
          reader.RunReading(begin, end, choosers_[thread]);
        },
        meanwhile);
  }

 private:
  template <typename Run>
  std::span<const HeadProgress> RunRound(
      const Run& run, absl::FunctionRef<void()> meanwhile = [] {}) {
    team_.For(
        tasks_.total(), 1,
        [&](int begin, int end, int thread) {
          tasks_.Split(begin, end, [&](int head, int first, int last) {
            run(readers_[head], first, last, thread);
          });
        },
        meanwhile);
    for (size_t i = 0; i < progress_.size(); ++i)
      progress_[i] = readers_[i].progress();
    return progress_;
  }

  ThreadTeam& team_;
  const bool dot_product_;
  // One for each thread.
  std::vector<RowChooser> choosers_;
  AttentionShape shape_;
  // Never shrinks, so that a step allocates nothing once it has been seen.
  std::deque<HeadReader> readers_;
  std::vector<HeadProgress> progress_;
  TaskGroups tasks_;
};

}  // namespace

std::unique_ptr<DecodeAttention> NewDecodeAttention(ThreadTeam& team,
                                                    bool dot_product) {
  return std::make_unique<CpuDecodeAttention>(team, dot_product);
}

}  // namespace psa::kernels::cpu
