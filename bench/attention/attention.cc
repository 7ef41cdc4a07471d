#include "bench/attention/attention.h"

#include <malloc.h>

#include <algorithm>
#include <chrono>
#include <memory>

#include "base/status_macros.h"
#include "base/system.h"
#include "bench/attention/random_cache.h"
#include "bench/statistics.h"
#include "kernels/cpu/cpu_backend.h"
#include "kernels/read_rule.h"

namespace psa::bench {
namespace {

int64_t HeapBytes() {
  const struct mallinfo2 heap = mallinfo2();
  return static_cast<int64_t>(heap.uordblks + heap.hblkhd);
}

// One length of context. The cache is cut into as many "layers" of that length
// as it holds, which are read in turn, so that a short context finds no more in
// the CPU's caches than a long one.
class ContextRun {
 public:
  ContextRun(RandomCache& cache, const AttentionBenchOptions& options,
             int context)
      : cache_(cache),
        options_(options),
        blocks_(context / kernels::kBlockTokens),
        layers_(std::ssize(cache.blocks(0)) / blocks_),
        queries_(options.kv_heads * options.group * options.head_size),
        outputs_(queries_.size()),
        // Of its own, so that its memory is this context's.
        backend_(kernels::NewCpuBackend(options.threads)) {}

  void RunRound() {
    const int64_t before = HeapBytes();
    dense_ms_.push_back(TimeLayers({}));
    progressive_ms_.push_back(TimeLayers(kernels::ReadRuleFor(
        {.threshold = options_.threshold, .always_dense_blocks = 0}, blocks_,
        cache_.shape().layout)));
    scratch_bytes_ += HeapBytes() - before;
  }

  AttentionRow Result() const {
    const kernels::BlockLayout& layout = cache_.shape().layout;
    const double dense_bytes =
        1.0 * blocks_seen_ *
        kernels::BlockLayout{kernels::KvType::kF16, layout.head_size}.bytes();
    return {.context = blocks_ * kernels::kBlockTokens,
            .dense_ms = Median(dense_ms_),
            .progressive_ms = Median(progressive_ms_),
            .block_fraction = 1.0 * blocks_read_ / blocks_seen_,
            .kv_read_fraction = bytes_read_ / dense_bytes,
            .cache_bytes = int64_t{options_.kv_heads} * blocks_ *
                           (layout.bytes() + cache_.sketch_bytes()),
            .scratch_bytes = scratch_bytes_};
  }

 private:
  // Returns the mean time of a layer.
  double TimeLayers(const kernels::ReadRule& rule) {
    std::chrono::duration<double, std::milli> time{};
    for (int layer = 0; layer < layers_; ++layer) {
      cache_.DrawQueries(queries_);
      const auto start = std::chrono::steady_clock::now();
      const std::span<const kernels::HeadProgress> ends =
          Attend(layer * blocks_, rule);
      time += std::chrono::steady_clock::now() - start;
      for (size_t i = 0; rule.summary != nullptr && i < ends.size(); ++i) {
        blocks_seen_ += blocks_;
        blocks_read_ += ends[i].blocks_read;
        bytes_read_ +=
            kernels::BytesRead(cache_.shape().layout, heads_[i], ends[i]);
      }
    }
    return time.count() / layers_;
  }

  std::span<const kernels::HeadProgress> Attend(int first_block,
                                                const kernels::ReadRule& rule) {
    const int stride = options_.group * options_.head_size;
    heads_.clear();
    for (int head = 0; head < options_.kv_heads; ++head) {
      heads_.push_back(
          {.queries = &queries_[head * stride],
           .outputs = &outputs_[head * stride],
           .open = kernels::OpenBlock().View(0),
           .blocks = blocks_,
           .summaries = cache_.sketches(head).subspan(first_block, blocks_),
           .rule = rule});
    }
    kernels::DecodeAttention& attention =
        *std::get<kernels::DecodeAttention*>(backend_->kv_access());
    std::span<const kernels::HeadProgress> progress =
        attention.Begin(cache_.shape(), heads_);
    std::vector<std::vector<kernels::BlockView>> views(heads_.size());
    while (
        !std::ranges::all_of(progress, [](const kernels::HeadProgress& head) {
          return head.wanted.empty();
        })) {
      for (size_t head = 0; head < views.size(); ++head) {
        views[head].clear();
        for (const int32_t block : progress[head].wanted)
          views[head].push_back(cache_.blocks(head)[first_block + block]);
      }
      progress =
          attention.Read(std::vector<std::span<const kernels::BlockView>>(
                             views.begin(), views.end()),
                         [] {});
    }
    return progress;
  }

  RandomCache& cache_;
  const AttentionBenchOptions& options_;
  int blocks_;
  int layers_;
  std::vector<float> queries_, outputs_;
  std::unique_ptr<kernels::Backend> backend_;
  std::vector<kernels::DecodeHead> heads_;
  std::vector<double> dense_ms_, progressive_ms_;
  int64_t blocks_seen_ = 0;
  int64_t blocks_read_ = 0;
  int64_t bytes_read_ = 0;
  int64_t scratch_bytes_ = 0;
};

}  // namespace

absl::StatusOr<AttentionReport> MeasureAttention(
    const AttentionBenchOptions& options, const OnProgress& on_progress) {
  AttentionReport report{.options = options};
  if (options.threads == 0) report.options.threads = UsableCores();
  const std::unique_ptr<kernels::Backend> backend =
      kernels::NewCpuBackend(report.options.threads);
  report.device = backend->Describe();
  PSA_ASSIGN_OR_RETURN(
      RandomCache cache,
      RandomCache::Create(
          options, std::ranges::max(options.contexts) / kernels::kBlockTokens,
          *backend, on_progress));
  std::vector<ContextRun> runs;
  runs.reserve(options.contexts.size());
  for (const int context : options.contexts)
    runs.emplace_back(cache, report.options, context);
  for (int round = 0; round < options.rounds; ++round) {
    on_progress("attention", 1.0 * round / options.rounds);
    for (ContextRun& run : runs) run.RunRound();
  }
  for (const ContextRun& run : runs) report.rows.push_back(run.Result());
  return report;
}

}  // namespace psa::bench
