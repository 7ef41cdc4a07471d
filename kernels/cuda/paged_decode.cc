#include "kernels/cuda/paged_decode.h"

#include <algorithm>
#include <bit>
#include <deque>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/divide_up.h"
#include "kernels/cuda/device/attention/decode.h"
#include "kernels/cuda/device/copies.h"

namespace psa::kernels::cuda {
namespace {

static_assert(kBlocksAtOnce == kMicrobatchBlocks &&
              kNoSlot == PagedPool::kNoSlot &&
              kSummaryUnit == PagedPool::kSummaryUnit);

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

// Hands out aligned pieces of memory. Without any, it only measures them.
struct Carver {
  template <typename T>
  void Take(T*& piece, int64_t count) {
    piece = start != nullptr ? reinterpret_cast<T*>(start + used) : nullptr;
    used += DivideUp(count * sizeof(T), sizeof(uint4)) * sizeof(uint4);
  }

  std::byte* start = nullptr;
  size_t used = 0;
};

void GiveScratch(const Shape& shape, HeadJob& job, Carver& memory) {
  const int64_t group = shape.group, partials = job.microbatches() + 1;
  memory.Take(job.counters, 1);
  memory.Take(job.query_counters, group);
  memory.Take(job.states, job.microbatches());
  memory.Take(job.partial_softmax, partials * group);
  memory.Take(job.partial_sums, partials * group * shape.head_size);
  memory.Take(job.partial_tokens, partials);
  if (job.ranking == Ranking::kNone) return;
  memory.Take(job.scores, group * job.blocks);
  memory.Take(job.run_scores, group * DivideUp(job.blocks, kScoreRun));
  memory.Take(job.sort_keys, job.blocks);
  memory.Take(job.run_tails, group * job.sort_runs() * (kSortRun + 1));
  memory.Take(job.order, job.blocks);
  memory.Take(job.unread, group * job.blocks);
}

// Pinned memory for a step's results. Each step gets the same addresses.
class Results {
 public:
  explicit Results(Stream& stream) : stream_(stream) {}

  // Returns the host's address, or null after a failure.
  template <typename T>
  T* Take(int count, T*& on_device) {
    constexpr size_t kChunkBytes = 1 << 20;
    if (used_ + count * sizeof(T) > kChunkBytes) {
      ++chunk_;
      used_ = 0;
    }
    if (chunk_ == chunks_.size())
      chunks_.push_back(stream_.AllocatePinned(kChunkBytes));
    if (!stream_.status().ok()) return nullptr;
    const size_t at = std::exchange(used_, used_ + count * sizeof(T));
    on_device = reinterpret_cast<T*>(chunks_[chunk_].device + at);
    return reinterpret_cast<T*>(chunks_[chunk_].host.get() + at);
  }

  void Reset() { chunk_ = used_ = 0; }

 private:
  Stream& stream_;
  std::vector<PinnedMemory> chunks_;
  size_t chunk_ = 0;
  size_t used_ = 0;
};

class CudaPagedDecode : public PagedDecode {
 public:
  CudaPagedDecode(Stream& stream, int processors)
      : stream_(stream), processors_(processors) {}
  // Kernels may still write to the pinned memory.
  ~CudaPagedDecode() override { stream_.Synchronize().IgnoreError(); }

  void Write(std::span<const TableWrite> writes) override {
    // Padded, so that steps with and without a few writes are the same graph.
    constexpr size_t kFewest = 1024;
    const size_t most =
        std::bit_floor(stream_.segment_bytes() / sizeof(WordWrite));
    do {
      writes_.clear();
      for (const auto& [to, value] :
           writes.first(std::min(most, writes.size())))
        writes_.push_back({to, value});
      writes = writes.subspan(writes_.size());
      writes_.resize(std::bit_ceil(std::max(kFewest, writes_.size())));
      stream_.Run(
          ScatterArgs{stream_.Stage(writes_), static_cast<int>(writes_.size())},
          "updating block tables");
    } while (!writes.empty());
  }

  int Attend(const AttentionShape& shape, const PagedPool& pool,
             std::span<const DecodeHead> heads,
             std::span<const PagedHead> tables, bool may_miss) override {
    if (shape.group > kMaxGroup) {
      stream_.Fail(absl::InternalError(absl::StrCat(
          "the model has ", shape.group,
          " query heads for each KV head, but CUDA supports ", kMaxGroup)));
    }
    shape_ = {shape.layout.head_size, shape.group, shape.scale};
    type_ = shape.layout.type;
    if (calls_used_ == calls_.size()) calls_.emplace_back();
    Call& call = calls_[calls_used_];
    call.group = shape.group;
    call.reports.clear();
    jobs_.clear();
    for (size_t i = 0; i < heads.size(); ++i)
      call.reports.push_back(AddJob(heads[i], tables[i], may_miss));
    Carver memory;
    for (HeadJob& job : jobs_) GiveScratch(shape_, job, memory);
    memory = {scratch_.Reserve(memory.used)};
    for (HeadJob& job : jobs_) GiveScratch(shape_, job, memory);

    const DecodeArgs args = ArgsFor(pool, jobs_);
    stream_.Run(ScoreArgs{args}, "scoring summaries");
    if (std::ranges::count(jobs_, Ranking::kNone, &HeadJob::ranking) <
        args.heads) {
      stream_.Run(SortArgs{args}, "ranking blocks");
      stream_.Run(RankArgs{args}, "ranking blocks");
    }
    Read(args);
    return calls_used_++;
  }

  std::span<const HeadProgress> Await(int index) override {
    Call& call = calls_[index];
    call.progress.clear();
    if (stream_.Synchronize(/*may_repeat=*/true).ok()) {
      for (const Report& report : call.reports)
        call.progress.push_back(ProgressOf(report, call.group));
    }
    if (!stream_.status().ok()) {
      call.zeros.resize(call.group);
      call.progress.assign(call.reports.size(), {.log_mass = call.zeros});
    }
    return call.progress;
  }

  void Resume(const PagedPool& pool) override {
    if (!stream_.status().ok()) return;
    std::vector<HeadJob> unfinished;
    for (size_t i = 0; i < jobs_.size(); ++i) {
      HeadReport& report = *calls_[calls_used_ - 1].reports[i].head;
      if (report.done != 0) continue;
      report = {};
      unfinished.push_back(jobs_[i]);
    }
    DecodeArgs args = ArgsFor(pool, unfinished);
    args.reads = nullptr;
    Read(args);
  }

  std::span<const uint32_t> TakeReads(uint32_t* first, int count) override {
    TakeCountsArgs args = {.most = kMostReads};
    const uint32_t* const counts = results_.Take(kMostReads, args.to);
    args.from = stream_.Stage(std::vector{Counts{first, count}});
    stream_.Run(args, "collecting counts of reads");
    return {counts, counts != nullptr ? static_cast<size_t>(count) : 0};
  }

  void Reset() override {
    stream_.Synchronize().IgnoreError();
    results_.Reset();
    calls_used_ = 0;
  }

 private:
  // A job's pinned memory, by its addresses here.
  struct Report {
    HeadReport* head = nullptr;
    const float* floats = nullptr;
    const int32_t* missing = nullptr;
  };
  struct Call {
    int group = 0;
    std::vector<Report> reports;
    std::vector<HeadProgress> progress;
    std::vector<float> zeros;
  };

  Report AddJob(const DecodeHead& head, const PagedHead& table, bool may_miss) {
    jobs_.push_back({.queries = head.queries,
                     .outputs = head.outputs,
                     .sinks = head.sinks,
                     .open = head.open,
                     .table = table.table,
                     .table_stride = table.stride,
                     .offset = table.offset,
                     .first_row = table.first_row,
                     .blocks = head.blocks,
                     .limit = std::min(head.blocks, head.rule.max_blocks),
                     .ranking = RankingOf(head),
                     .may_stop = head.rule.threshold < 1,
                     .slack = static_cast<float>(1 / head.rule.threshold - 1),
                     .unread_weight = head.rule.unread_weight,
                     .sketch_bias = head.rule.sketch_bias});
    HeadJob& job = jobs_.back();
    Report report = {results_.Take(1, job.report),
                     results_.Take(2 * shape_.group, job.report_floats)};
    if (may_miss)
      report.missing =
          results_.Take(kMostMissing * kBlocksAtOnce, job.missing_blocks);
    if (report.head != nullptr) *report.head = {};
    return report;
  }

  // The longest head gets its share of twice the thread blocks that the GPU
  // runs at once, so that it has more as others finish. Powers of two keep the
  // graph from changing as contexts grow.
  DecodeArgs ArgsFor(const PagedPool& pool, const std::vector<HeadJob>& jobs) {
    int64_t longest = 1, total = 0;
    for (const HeadJob& job : jobs) {
      const int64_t microbatches = job.blocks / kBlocksAtOnce + 1;
      longest = std::max(longest, microbatches);
      total += microbatches;
    }
    const uint64_t workers = std::min(
        longest, DivideUp(8 * processors_ * longest, std::max(total, longest)));
    return {.jobs = stream_.Stage(jobs),
            .heads = static_cast<int>(jobs.size()),
            .workers = static_cast<int>(std::bit_ceil(workers)),
            .shape = shape_,
            .type = type_,
            .pool = pool.base,
            .slot_bytes = pool.slot_bytes,
            .slots = pool.slots,
            .reads = pool.reads};
  }

  void Read(const DecodeArgs& args) {
    stream_.Run(AttendArgs{args}, "attending to blocks");
    stream_.Run(FinishArgs{args}, "merging attention");
  }

  HeadProgress ProgressOf(const Report& report, size_t group) {
    const HeadReport& head = *report.head;
    if (head.done == 0) {
      if (head.missing == 0)
        stream_.Fail(absl::InternalError(
            "the GPU ended attention without raising its flag"));
      const std::span<const int32_t> missing(report.missing, head.missing);
      return {.wanted = missing, .likely = missing};
    }
    double shares = 0;
    for (const float share : std::span(report.floats + group, group))
      shares += share;
    return {.blocks_read = head.blocks_read,
            .tokens_read = head.tokens_read,
            .estimated_share = shares / group,
            .log_mass = {report.floats, group}};
  }

  Stream& stream_;
  const int64_t processors_;
  Results results_{stream_};
  // The first `calls_used_` are those since Reset.
  std::deque<Call> calls_;
  size_t calls_used_ = 0;

  // Of the last call.
  Shape shape_ = {};
  KvType type_ = KvType::kF16;
  std::vector<HeadJob> jobs_;
  Scratch<std::byte> scratch_{stream_};

  // Kept for its memory.
  std::vector<WordWrite> writes_;
};

}  // namespace

std::unique_ptr<PagedDecode> NewPagedDecode(Stream& stream, int processors) {
  return std::make_unique<CudaPagedDecode>(stream, processors);
}

}  // namespace psa::kernels::cuda
