#include "kernels/cuda/prefill_attention.h"

#include <algorithm>
#include <iterator>
#include <utility>

#include "base/divide_up.h"

namespace psa::kernels::cuda {
namespace {

// Bounds the 16-bit copies of blocks.
constexpr int64_t kScratchBytes = 64 << 20;
// A split has at least this many blocks.
constexpr int kFewestInSplit = 4;

}  // namespace

// Enough for two thread blocks on each SM. It must not depend on the pieces, or
// on which other heads come with this one.
int PrefillAttention::SplitsFor(const AttentionShape& shape,
                                const PrefillHead& head) const {
  const int size = shape.layout.head_size;
  const int kv_heads = head.stride / (shape.group * size);
  const int tiles =
      kv_heads * DivideUp(head.tokens * shape.group, PrefillRows(size));
  const int seen = head.window > 0
                       ? std::min(head.length, head.window + head.tokens)
                       : head.length;
  return std::max(1, std::min(DivideUp(2 * processors_, tiles),
                              seen / kBlockTokens / kFewestInSplit));
}

PrefillAttention::State& PrefillAttention::StateOf(const PrefillHead& head) {
  auto found = std::ranges::find(states_, head.outputs, &State::outputs);
  if (found == states_.end())
    found = std::ranges::find(states_, nullptr, &State::outputs);
  State& state =
      found != states_.end() ? *found : states_.emplace_back(stream_);
  state.outputs = head.outputs;
  return state;
}

std::vector<PrefillJob> PrefillAttention::Describe(
    const AttentionShape& shape, std::span<const PrefillHead> heads) {
  std::vector<PrefillJob> jobs;
  for (const PrefillHead& head : heads) {
    const int splits = SplitsFor(shape, head), blocks = std::ssize(head.blocks);
    jobs.push_back({.queries = head.queries,
                    .outputs = head.outputs,
                    .sinks = head.sinks,
                    .state = StateOf(head).memory.Fit(
                        int64_t{splits} * head.tokens * shape.group *
                        (shape.layout.head_size + kStateExtras)),
                    .mask = head.mask.entries,
                    .mask_blocks = head.mask.blocks,
                    .splits = splits,
                    .stride = head.stride,
                    .tokens = head.tokens,
                    .length = head.length,
                    .window = head.window,
                    .first_block = head.first_block,
                    .end_block = head.first_block + blocks,
                    .resumes = head.resumes,
                    .ends = head.ends()});
  }
  // A long chunk's place in the batch moves, and would leave large ones behind.
  states_.remove_if(
      [](const State& state) { return state.outputs == nullptr; });
  return jobs;
}

void PrefillAttention::Widen(int head_size, std::vector<BlockView>& views) {
  const auto is_narrow = [](const BlockView& view) {
    return view.type != KvType::kF16;
  };
  std::vector<BlockView> narrow;
  std::ranges::copy_if(views, std::back_inserter(narrow), is_narrow);
  if (narrow.empty()) return;
  const BlockLayout wide = {KvType::kF16, head_size};
  Half* next = halves_.Reserve(narrow.size() * 2 * wide.elements());
  stream_.Run(WidenBlocksArgs{stream_.Stage(narrow), next,
                              static_cast<int>(narrow.size()), head_size},
              "widening blocks");
  for (BlockView& view : views) {
    if (!is_narrow(view)) continue;
    view = wide.View(reinterpret_cast<const std::byte*>(next), nullptr);
    next += 2 * wide.elements();
  }
}

void PrefillAttention::Attend(const AttentionShape& shape,
                              std::span<const PrefillHead> heads) {
  const std::vector<PrefillJob> whole = Describe(shape, heads);
  const int size = shape.layout.head_size;
  const int step = std::max<int64_t>(
      1, kScratchBytes / BlockLayout{KvType::kF16, size}.bytes() /
             std::ssize(heads));
  for (int first = 0;; first += step) {
    std::vector<PrefillJob> jobs;
    std::vector<BlockView> views;
    PrefillArgs args = {.shape = {size, shape.group, shape.scale}};
    for (size_t i = 0; i < heads.size(); ++i) {
      const int count =
          std::min<int>(step, std::ssize(heads[i].blocks) - first);
      if (count <= 0) continue;
      PrefillJob& job = jobs.emplace_back(whole[i]);
      job.first_view = std::ssize(views);
      job.first_block += first;
      job.end_block = job.first_block + count;
      job.resumes = job.resumes || first > 0;
      job.ends = job.ends && job.end_block == whole[i].end_block;
      std::ranges::copy(heads[i].blocks.subspan(first, count),
                        std::back_inserter(views));
      args.most_tokens = std::max(args.most_tokens, job.tokens);
      args.most_splits = std::max(args.most_splits, job.splits);
    }
    if (jobs.empty()) break;
    Widen(size, views);
    args.jobs = stream_.Stage(jobs);
    args.views = stream_.Stage(views);
    args.count = std::ssize(jobs);
    stream_.Run(args, "attending to a prompt");
    if (std::ranges::any_of(jobs, &PrefillJob::ends))
      stream_.Run(MergeSplitsArgs{args}, "merging a prompt's attention");
  }
  for (const PrefillHead& head : heads) {
    if (head.ends()) StateOf(head).outputs = nullptr;
  }
  // The next layer of a step is a long way off, so the device can start now.
  stream_.Ready();
}

}  // namespace psa::kernels::cuda
