#include "worker/attention/prefill_pipeline.h"

#include <algorithm>
#include <bit>
#include <functional>
#include <numeric>
#include <utility>

#include "base/divide_up.h"
#include "base/status_macros.h"

namespace psa::worker {
namespace {

using kernels::kBlockTokens;

static_assert(BlockLoader::kGranule % kernels::kPrefillSpanBlocks == 0);

// A token's own block, these before it and the first hold most of its
// attention.
constexpr int kNearBlocks = 2;
// Above this, 8 bits for the other blocks would lose more than skipping does.
constexpr double kHighestThresholdInBytes = 0.99;

// The positions of a prefill that are progressive: whole blocks only. With
// none, both are the prefill's end.
std::pair<int, int> ProgressivePart(const BatchEntry& entry) {
  const int first = std::max(entry.sequence->first_progressive_block(),
                             DivideUp(entry.sequence->length(), kBlockTokens));
  const int end = entry.end_position() / kBlockTokens;
  if (first >= end) return {entry.end_position(), entry.end_position()};
  return {first * kBlockTokens, end * kBlockTokens};
}

int64_t MaskRows(const kernels::PrefillHead& head,
                 const kernels::AttentionShape& shape) {
  return head.tokens / kBlockTokens * shape.group;
}

int64_t MaskBytes(const kernels::PrefillHead& head,
                  const kernels::AttentionShape& shape) {
  return MaskRows(head, shape) * (head.length / kBlockTokens);
}

}  // namespace

absl::Status PrefillPipeline::Attend(const LayerAttention& layer,
                                     const Batch& batch,
                                     std::span<const int> ranked_rows) {
  shape_ = layer.shape;
  for (const BatchEntry& entry : batch.entries) {
    while (std::ssize(counting_) < entry.end_position() / kBlockTokens)
      counting_.push_back(counting_.size());
  }
  for (const BatchEntry& entry : batch.decodes()) AddSummaryScans(layer, entry);
  for (size_t i = 0; i < ranked_rows.size(); ++i) {
    const BatchEntry& entry = batch.prefills()[i];
    if (const auto [begin, end] = ProgressivePart(entry);
        begin < end || ranked_rows[i] > 0)
      AddSummaryScans(layer, entry);
  }
  Run();
  PSA_RETURN_IF_ERROR(pool_.status());

  for (size_t i = 0; i < ranked_rows.size(); ++i) {
    const BatchEntry& entry = batch.prefills()[i];
    const auto [begin, end] = ProgressivePart(entry);
    const int stop = entry.end_position() - ranked_rows[i];
    AddPrefillScans(layer, entry, entry.sequence->length(),
                    std::min(begin, stop), false);
    AddPrefillScans(layer, entry, begin, end, true);
    AddPrefillScans(layer, entry, std::min(end, stop), stop, false);
  }
  PSA_RETURN_IF_ERROR(Plan());
  Run();
  return pool_.status();
}

absl::Status PrefillPipeline::EndStep() {
  if (skips_.empty()) return absl::OkStatus();
  std::vector<uint32_t> skipped(std::exchange(mask_rows_, 0));
  PSA_RETURN_IF_ERROR(backend_.Download(skipped_.words.get(), skipped));
  auto next = skipped.begin();
  for (const auto& [rows, work] : std::exchange(skips_, {})) {
    work->pairs -= std::accumulate(next, next + rows, int64_t{0}) *
                   kBlockTokens * kBlockTokens;
    next += rows;
  }
  return absl::OkStatus();
}

void PrefillPipeline::AddSummaryScans(const LayerAttention& layer,
                                      const BatchEntry& entry) {
  for (BlockTable& head : entry.sequence->tables().OfLayer(layer.kv_layer)) {
    if (head.summarized == std::ssize(head.summaries)) continue;
    scans_.push_back({.head = &head,
                      .rest = Range(head.summarized, head.blocks.size()),
                      .next = head.summarized});
  }
}

void PrefillPipeline::AddPrefillScans(const LayerAttention& layer,
                                      const BatchEntry& entry, int begin,
                                      int end, bool progressive) {
  if (begin == end) return;
  const int row = entry.first_row + begin - entry.sequence->length();
  const std::span<BlockTable> tables =
      entry.sequence->tables().OfLayer(layer.kv_layer);
  for (int kv_head = 0; kv_head < std::ssize(tables); ++kv_head) {
    BlockTable& head = tables[kv_head];
    const int offset = layer.QueryOffset(kv_head);
    scans_.push_back({&head,
                      {.queries = layer.queries.row(row) + offset,
                       .outputs = layer.outputs.row(row) + offset,
                       .carry = layer.scratch.row(row) + offset,
                       .stride = layer.queries.width,
                       .tokens = end - begin,
                       .length = end,
                       .window = head.window,
                       .sinks = layer.SinksOf(row, kv_head),
                       .sink_stride = layer.sink_stride,
                       .bias = layer.BiasOf(row, kv_head),
                       .may_round = progressive},
                      Range(0, end / kBlockTokens - head.first_block)});
    if (head.window > 0) continue;
    const int64_t pairs =
        int64_t{end - begin} * (begin + end + 1) / 2 * shape_.group;
    entry.output->prefill.pairs += pairs;
    entry.output->prefill.dense_pairs += pairs;
    if (progressive) scans_.back().progressive = &entry;
  }
}

absl::Status PrefillPipeline::Plan() {
  int64_t rows = 0, mask_bytes = 0;
  bool loads = false;
  for (const Scan& scan : scans_) {
    if (scan.progressive == nullptr) continue;
    rows += MaskRows(scan.prefill, shape_);
    mask_bytes += MaskBytes(scan.prefill, shape_);
    loads = loads || !pool_.HasLayerOf(scan.head->blocks[0]);
  }
  if (rows == 0) return absl::OkStatus();
  PSA_RETURN_IF_ERROR(
      masks_.Grow(backend_, std::bit_ceil(mask_bytes / sizeof(uint32_t) + 1)));
  PSA_RETURN_IF_ERROR(
      skipped_.Grow(backend_, std::bit_ceil<uint64_t>(mask_rows_ + rows)));
  auto* mask = reinterpret_cast<uint8_t*>(masks_.words.get());
  for (Scan& scan : scans_) {
    if (scan.progressive == nullptr) continue;
    AddRuns(scan, mask);
    mask += MaskBytes(scan.prefill, shape_);
  }
  backend_.PlanPrefill(shape_, runs_);
  runs_.clear();
  return loads ? DropUnreadBlocks(mask_bytes) : absl::OkStatus();
}

void PrefillPipeline::AddRuns(Scan& scan, uint8_t* mask) {
  const BatchEntry& entry = *scan.progressive;
  const BlockTable& head = *scan.head;
  kernels::PrefillHead& prefill = scan.prefill;
  const int runs = prefill.tokens / kBlockTokens;
  const int blocks = prefill.length / kBlockTokens;
  const double threshold = entry.sequence->attention().prefill_threshold;
  if (threshold <= kHighestThresholdInBytes) prefill.near_blocks = kNearBlocks;
  prefill.mask = {mask, shape_.group, blocks};
  skips_.push_back({MaskRows(prefill, shape_), &entry.output->prefill});
  for (int run = 0; run < runs; ++run) {
    const int own = blocks - runs + run;
    // A block stays in the pool during the step that fills it.
    const std::byte* const own_block = pool_.Address(head.blocks[own]);
    runs_.push_back(
        {.queries =
             prefill.queries + int64_t{run} * kBlockTokens * prefill.stride,
         .stride = prefill.stride,
         .own_block = head.View(own, own_block),
         .sketches = head.ranking().first(own),
         .sinks = prefill.sinks + run * kBlockTokens * prefill.sink_stride,
         .sink_stride = prefill.sink_stride,
         .bias = prefill.bias.From(run * kBlockTokens),
         .threshold = threshold,
         .mask = prefill.mask,
         .index = run,
         .skipped = skipped_.words.get() + mask_rows_});
    mask_rows_ += shape_.group;
  }
}

absl::Status PrefillPipeline::DropUnreadBlocks(int64_t mask_bytes) {
  host_masks_.resize(mask_bytes);
  PSA_RETURN_IF_ERROR(backend_.Download(
      reinterpret_cast<const uint8_t*>(masks_.words.get()), host_masks_));
  uint8_t* row = host_masks_.data();
  for (Scan& scan : scans_) {
    if (scan.progressive == nullptr) continue;
    // The first row gathers what any row reads.
    const std::span<uint8_t> read(row, scan.prefill.mask.blocks);
    for (int64_t i = 0; i < MaskRows(scan.prefill, shape_); ++i) {
      std::transform(read.begin(), read.end(), row, read.begin(),
                     std::bit_or());
      row += read.size();
    }
    for (int block = 0; block < std::ssize(read); ++block) {
      if (read[block] != 0) scan.read_blocks.push_back(block);
    }
    scan.rest = scan.read_blocks;
  }
  return absl::OkStatus();
}

void PrefillPipeline::Run() {
  if (scans_.empty()) return;
  size_t views = 0;
  for (const Scan& scan : scans_) views += scan.head->blocks.size() + 1;
  // Reserved, since a reallocation would leave `prefills_` dangling.
  views_.reserve(views);

  for (Scan& scan : scans_) {
    if (scan.rest.empty()) Take(scan, {});
  }
  loader_.Start(scans_.size(), /*scan=*/true);
  BlockLoader::Round round;
  do {
    demands_.clear();
    for (const Scan& scan : scans_) {
      const bool skips = scan.prefill.mask.entries != nullptr;
      demands_.push_back({scan.head->blocks, scan.rest,
                          static_cast<int>(scan.rest.size()),
                          skips ? 0 : scan.head->first_block + scan.next});
    }
    round = loader_.Next(demands_);
    for (size_t i = 0; i < round.size(); ++i) {
      if (!round[i].empty()) Take(scans_[i], round[i]);
    }
    Flush();
  } while (!round.empty());
  scans_.clear();
}

void PrefillPipeline::Take(Scan& scan,
                           std::span<const std::byte* const> blocks) {
  BlockTable& head = *scan.head;
  kernels::PrefillHead& prefill = scan.prefill;
  const int first = scan.next;
  const size_t first_view = views_.size();
  for (size_t i = 0; i < blocks.size(); ++i) {
    const int index = scan.rest[i];
    const kernels::BlockView view = head.View(index, blocks[i]);
    if (head.summary != nullptr && index == head.summarized) {
      builds_.push_back({head.summary, view, head.summaries[index]});
      ++head.summarized;
    }
    // Skipped blocks get empty views.
    views_.resize(first_view + index - first);
    views_.push_back(view);
    scan.next = index + 1;
  }
  scan.rest = scan.rest.subspan(blocks.size());
  if (prefill.tokens == 0) return;

  const int open_rows = prefill.length % kBlockTokens;
  if (scan.rest.empty() && open_rows > 0)
    views_.push_back(head.open.View(open_rows));
  prefill.blocks = std::span(views_).subspan(first_view);
  prefill.first_block = head.first_block + first;
  prefill.resumes = first > 0;
  prefills_.push_back(prefill);
}

void PrefillPipeline::Flush() {
  if (!builds_.empty()) backend_.Summarize(shape_.layout, builds_);
  if (!prefills_.empty()) backend_.Prefill(shape_, prefills_);
  builds_.clear();
  prefills_.clear();
  views_.clear();
}

}  // namespace psa::worker
