#include "kernels/cuda/decode_attention.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/divide_up.h"
#include "kernels/cuda/device/decode.h"

namespace psa::kernels::cuda {
namespace {

static_assert(kBlocksAtOnce == kMicrobatchBlocks);

// In one launch, which bounds the memory for partial results.
constexpr int kMostMicrobatches = 4096;

Ranking RankingOf(const DecodeHead& head) {
  if (head.rule.summary == nullptr || head.blocks == 0) return Ranking::kNone;
  switch (head.rule.summary->form) {
    case SummaryForm::kPoint:
      return Ranking::kPoint;
    case SummaryForm::kBox:
      return Ranking::kBox;
    case SummaryForm::kSketch:
      break;
  }
  return Ranking::kSketch;
}

// The blocks must be of one kind.
Microbatch MicrobatchOf(int head, std::span<const BlockView> blocks) {
  Microbatch batch = {.values_offset = blocks[0].values - blocks[0].keys,
                      .head = head,
                      .count = static_cast<uint8_t>(blocks.size()),
                      .q8 = blocks[0].type == KvType::kQ8};
  for (size_t i = 0; i < blocks.size(); ++i) {
    batch.keys[i] = blocks[i].keys;
    batch.first_row[i] = blocks[i].first_row;
    batch.end_row[i] = blocks[i].end_row;
  }
  return batch;
}

// What a head takes of the memory that all heads share out, in elements.
struct Needs {
  int64_t ranks = 0;
  int64_t scores = 0;
  int64_t unread = 0;
  int64_t sort_keys = 0;
};

Needs NeedsOf(const HeadState& head, int64_t group) {
  if (head.ranking == Ranking::kNone) return {};
  const int keys = SortLength(head.blocks);
  return {head.blocks, group * head.blocks,
          group * (DivideUp(head.blocks, kMicrobatchBlocks) + 1),
          keys > kSharedSortKeys ? keys : 0};
}

template <typename T>
T* Take(T*& rest, int64_t count) {
  return std::exchange(rest, rest + count);
}

class CudaDecodeAttention : public DecodeAttention {
 public:
  explicit CudaDecodeAttention(Stream& stream) : stream_(stream) {}
  // Kernels may still write to the pinned memory.
  ~CudaDecodeAttention() override { stream_.Synchronize().IgnoreError(); }

  std::span<const HeadProgress> Begin(
      const AttentionShape& shape, std::span<const DecodeHead> heads) override {
    // Heads that were given up part way may still be writing their reports.
    if (!std::ranges::all_of(readers_, &Reader::done))
      stream_.Synchronize().IgnoreError();
    if (shape.group > kMaxGroup) {
      stream_.Fail(absl::InternalError(absl::StrCat(
          "the model has ", shape.group,
          " query heads for each KV head, but CUDA supports ", kMaxGroup)));
    }
    state_ = {.head_size = shape.layout.head_size,
              .group = shape.group,
              .scale = shape.scale};
    readers_.assign(heads.size(), {});
    Describe(heads);
    if (ShareOutMemory()) Start(heads);
    return Progress();
  }

  std::span<const HeadProgress> Read(
      std::span<const std::span<const BlockView>> blocks) override {
    for (size_t i = 0; i < readers_.size(); ++i) {
      if (blocks[i].empty()) continue;
      Reader& reader = readers_[i];
      const int before = reader.passed;
      reader.passed += std::ssize(blocks[i]);
      // A head that needs no answer to go on runs a round ahead of the device.
      // If the round before was its last, these kernels do nothing.
      if (heads_[i].predicts() || reader.passed == heads_[i].limit) {
        reader.awaited = reader.passed;
      } else if (heads_[i].may_stop) {
        reader.awaited = before;
      }
      Queue(i, blocks[i]);
    }
    LaunchRounds();
    return Progress();
  }

 private:
  // The host's view of a head.
  struct Reader {
    // In pinned memory, by its address here.
    int32_t* order = nullptr;
    // The blocks handed to the device.
    int passed = 0;
    // The least flag that the head's progress can be told from.
    int32_t awaited = HeadReport::kNotStarted;
    bool done = false;
  };

  void Describe(std::span<const DecodeHead> heads) {
    heads_.clear();
    queries_.clear();
    summaries_.clear();
    for (const DecodeHead& head : heads) {
      heads_.push_back(
          {.queries = head.queries,
           .outputs = head.outputs,
           .blocks = head.blocks,
           .limit = std::min(head.blocks, head.rule.max_blocks),
           .ranking = RankingOf(head),
           .may_stop = head.rule.threshold < 1,
           .slack = static_cast<float>(1 / head.rule.threshold - 1)});
      for (int q = 0; q < state_.group; ++q) {
        queries_.push_back({.score_floor = head.score_floors.empty()
                                               ? -INFINITY
                                               : head.score_floors[q]});
      }
      if (heads_.back().ranking == Ranking::kNone) continue;
      summaries_.insert(summaries_.end(), head.summaries.begin(),
                        head.summaries.begin() + head.blocks);
    }
  }

  // Gives each head its arrays. Returns whether all is well.
  bool ShareOutMemory() {
    int64_t blocks = 0, floats = 0, keys = 0;
    for (const HeadState& head : heads_) {
      const Needs needs = NeedsOf(head, state_.group);
      blocks += head.blocks;
      floats += needs.scores + needs.unread;
      keys += needs.sort_keys;
    }
    const size_t report_bytes = heads_.size() * sizeof(HeadReport);
    ReservePinned(report_bytes + blocks * sizeof(int32_t));
    const std::byte* const* summaries = device_summaries_.Fill(summaries_);
    float* rest_floats = floats_.Reserve(floats);
    uint64_t* rest_keys = sort_keys_.Reserve(keys);
    int32_t* rest_order = order_.Reserve(summaries_.size());
    if (!stream_.status().ok() || heads_.empty()) return false;

    const PinnedMemory& pinned = pinned_.back();
    reports_ = reinterpret_cast<HeadReport*>(pinned.host.get());
    state_.reports = reinterpret_cast<HeadReport*>(pinned.device);
    auto* here = reinterpret_cast<int32_t*>(reports_ + heads_.size());
    auto* there = reinterpret_cast<int32_t*>(state_.reports + heads_.size());
    for (size_t i = 0; i < heads_.size(); ++i) {
      HeadState& head = heads_[i];
      const Needs needs = NeedsOf(head, state_.group);
      head.summaries = Take(summaries, needs.ranks);
      head.scores = Take(rest_floats, needs.scores);
      head.unread = Take(rest_floats, needs.unread);
      head.sort_keys = Take(rest_keys, needs.sort_keys);
      head.order = Take(rest_order, needs.ranks);
      head.host_order = Take(there, head.blocks);
      readers_[i].order = Take(here, head.blocks);
    }
    return true;
  }

  // Freeing pinned memory would wait for the whole device, so what is outgrown
  // is kept. Doubling keeps that below what is in use.
  void ReservePinned(size_t bytes) {
    if (!pinned_.empty() && pinned_.back().bytes >= bytes) return;
    PinnedMemory more =
        stream_.AllocatePinned(std::max<size_t>(2 * bytes, 1 << 20));
    if (more.host != nullptr) pinned_.push_back(std::move(more));
  }

  void Start(std::span<const DecodeHead> heads) {
    int most_ranked = 0;
    for (size_t i = 0; i < heads.size(); ++i) {
      const HeadState& head = heads_[i];
      Reader& reader = readers_[i];
      reports_[i].flag = HeadReport::kNotStarted;
      microbatches_.push_back(MicrobatchOf(i, {&heads[i].open, 1}));
      if (head.ranking != Ranking::kNone || head.limit == 0) reader.awaited = 0;
      if (head.ranking != Ranking::kNone) {
        most_ranked = std::max(most_ranked, head.blocks);
        continue;
      }
      for (int rank = 0; rank < head.blocks; ++rank)
        reader.order[rank] = rank == 0 ? 0 : head.blocks - rank;
    }
    state_.heads = device_heads_.Fill(heads_);
    state_.queries = device_queries_.Fill(queries_);
    const int count = std::ssize(heads);
    stream_.Run(ScoreArgs{state_, count, most_ranked}, "scoring summaries");
    Attend();
    stream_.Run(StartArgs{state_, count}, "ranking blocks");
  }

  void Queue(int head, std::span<const BlockView> blocks) {
    while (!blocks.empty()) {
      const size_t room = kMostMicrobatches - microbatches_.size();
      const size_t count = std::min(blocks.size(), room * kMicrobatchBlocks);
      rounds_.push_back({head, static_cast<int>(microbatches_.size()),
                         static_cast<int>(count)});
      for (size_t at = 0; at < count; at += kMicrobatchBlocks) {
        microbatches_.push_back(MicrobatchOf(
            head, blocks.subspan(
                      at, std::min<size_t>(kMicrobatchBlocks, count - at))));
      }
      blocks = blocks.subspan(count);
      if (microbatches_.size() == kMostMicrobatches) LaunchRounds();
    }
  }

  void Attend() {
    const size_t count = microbatches_.size();
    state_.partial_softmax = partial_softmax_.Reserve(count * state_.group);
    state_.partial_sums =
        partial_sums_.Reserve(count * state_.group * state_.head_size);
    state_.partial_tokens = partial_tokens_.Reserve(count);
    stream_.Run(AttendArgs{state_, device_microbatches_.Fill(microbatches_),
                           static_cast<int>(count)},
                "attending to blocks");
    microbatches_.clear();
  }

  void LaunchRounds() {
    if (rounds_.empty()) return;
    const HeadRound* const rounds = device_rounds_.Fill(rounds_);
    Attend();
    stream_.Run(VerifyArgs{state_, rounds, static_cast<int>(rounds_.size())},
                "merging attention");
    rounds_.clear();
  }

  // Returns the head's flag once it is high enough, or the stream has failed.
  int32_t AwaitFlag(size_t head) {
    // Asking the driver is slower than looking, and only it knows of a fault.
    constexpr int kLooksPerQuestion = 2000;
    const std::atomic_ref<int32_t> flag(reports_[head].flag);
    for (bool idle = false; stream_.status().ok();) {
      for (int look = 0; look < kLooksPerQuestion; ++look) {
        const int32_t seen = flag.load(std::memory_order_acquire);
        if (seen >= readers_[head].awaited) return seen;
      }
      if (idle) {
        stream_.Fail(absl::InternalError(
            "the GPU finished attention without raising its flag"));
      }
      const cudaError_t state = cudaStreamQuery(stream_.handle());
      idle = state == cudaSuccess;
      if (state != cudaErrorNotReady) stream_.Check(state, "running kernels");
    }
    return HeadReport::kNotStarted;
  }

  // A round costs a GPU more than some blocks read in vain do, so these are
  // larger than ReadPlan's. The stop is the same.
  HeadProgress NextRound(size_t i) const {
    const HeadState& head = heads_[i];
    const int passed = readers_[i].passed;
    int wanted = head.limit, likely = head.limit;
    if (head.predicts()) {
      likely = std::max(reports_[i].predicted - passed, 2 * kMicrobatchBlocks);
      // No prediction is sound until the first microbatch is known exactly.
      wanted = passed == 0 ? kMicrobatchBlocks : likely;
    } else if (head.may_stop) {
      // An eighth more each time.
      wanted = std::max(1, passed / kMicrobatchBlocks / 8) * kMicrobatchBlocks;
      likely = 2 * wanted;
    }
    const std::span<const int32_t> rest(readers_[i].order + passed,
                                        head.limit - passed);
    return {.wanted = rest.first(std::min<size_t>(wanted, rest.size())),
            .likely = rest.first(std::min<size_t>(likely, rest.size()))};
  }

  HeadProgress Result(const HeadReport& report) const {
    const size_t group = state_.group;
    return {.blocks_read = report.blocks_read,
            .tokens_kept = report.tokens_kept,
            .estimated_share = report.estimated_share,
            .log_mass = {report.log_mass, group},
            .best_score = {report.best_score, group}};
  }

  std::span<const HeadProgress> Progress() {
    progress_.resize(readers_.size());
    for (size_t i = 0; i < readers_.size() && stream_.status().ok(); ++i) {
      readers_[i].done = AwaitFlag(i) == HeadReport::kDone;
      progress_[i] = readers_[i].done ? Result(reports_[i]) : NextRound(i);
    }
    if (!stream_.status().ok()) {
      zeros_.resize(state_.group);
      progress_.assign(readers_.size(),
                       {.log_mass = zeros_, .best_score = zeros_});
    }
    return progress_;
  }

  Stream& stream_;
  DecodeState state_ = {};
  std::vector<Reader> readers_;
  std::vector<HeadProgress> progress_;
  std::vector<float> zeros_;

  // The last holds the reports, and then each head's order.
  std::vector<PinnedMemory> pinned_;
  HeadReport* reports_ = nullptr;

  // Tables, as they are built here and as the device holds them.
  std::vector<HeadState> heads_;
  std::vector<QueryState> queries_;
  std::vector<const std::byte*> summaries_;
  std::vector<Microbatch> microbatches_;
  std::vector<HeadRound> rounds_;
  Scratch<HeadState> device_heads_{stream_};
  Scratch<QueryState> device_queries_{stream_};
  Scratch<const std::byte*> device_summaries_{stream_};
  Scratch<Microbatch> device_microbatches_{stream_};
  Scratch<HeadRound> device_rounds_{stream_};

  Scratch<float> floats_{stream_};
  Scratch<uint64_t> sort_keys_{stream_};
  Scratch<int32_t> order_{stream_};
  Scratch<Softmax> partial_softmax_{stream_};
  Scratch<float> partial_sums_{stream_};
  Scratch<int> partial_tokens_{stream_};
};

}  // namespace

std::unique_ptr<DecodeAttention> NewDecodeAttention(Stream& stream) {
  return std::make_unique<CudaDecodeAttention>(stream);
}

}  // namespace psa::kernels::cuda
