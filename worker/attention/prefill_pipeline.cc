#include "worker/attention/prefill_pipeline.h"

namespace psa::worker {

static_assert(BlockLoader::kGranule % kernels::kPrefillSpanBlocks == 0);

void PrefillPipeline::Attend(const LayerAttention& layer, const Batch& batch) {
  shape_ = layer.shape;
  scans_.clear();
  size_t views = 0;
  for (const BatchEntry& entry : batch.entries) {
    const bool prefills = entry.first_row >= batch.decode_count;
    const std::span<BlockTable> tables =
        entry.cache->block_tables(layer.kv_layer);
    for (BlockTable& head : tables) {
      if (!prefills && head.summarized == std::ssize(head.summaries)) continue;
      while (counting_.size() < head.blocks.size())
        counting_.push_back(counting_.size());
      Scan& scan = scans_.emplace_back(&head, prefills ? 0 : head.summarized);
      if (!prefills) continue;
      const int kv_head = &head - tables.data();
      const int offset = layer.QueryOffset(kv_head);
      scan.prefill = {.queries = layer.queries.row(entry.first_row) + offset,
                      .outputs = layer.outputs.row(entry.first_row) + offset,
                      .carry = layer.scratch.row(entry.first_row) + offset,
                      .stride = layer.queries.width,
                      .tokens = static_cast<int>(entry.tokens.size()),
                      .length = entry.end_position(),
                      .window = head.window,
                      .sinks = layer.SinksOf(kv_head)};
      views += head.blocks.size() + 1;
    }
  }
  if (scans_.empty()) return;
  // Reserved, since a reallocation would leave `prefills_` dangling.
  views_.reserve(views);

  for (Scan& scan : scans_) {
    if (scan.head->blocks.empty()) Take(scan, {});
  }
  loader_.Start(scans_.size(), /*scan=*/true);
  BlockLoader::Round round;
  do {
    demands_.clear();
    for (const Scan& scan : scans_) {
      const std::vector<kvstore::BlockId>& blocks = scan.head->blocks;
      const auto rest =
          std::span(counting_).first(blocks.size()).subspan(scan.next);
      demands_.push_back({blocks, rest, static_cast<int>(rest.size()),
                          scan.head->first_block + scan.next});
    }
    round = loader_.Next(demands_);
    for (size_t i = 0; i < round.size(); ++i) {
      if (!round[i].empty()) Take(scans_[i], round[i]);
    }
    Flush();
  } while (!round.empty());
}

void PrefillPipeline::Take(Scan& scan,
                           std::span<const std::byte* const> blocks) {
  BlockTable& head = *scan.head;
  const int first = scan.next;
  scan.next += std::ssize(blocks);
  for (; head.summary != nullptr && head.summarized < scan.next;
       ++head.summarized) {
    builds_.push_back({head.summary, blocks[head.summarized - first],
                       head.summaries[head.summarized]});
  }
  if (scan.prefill.tokens == 0) return;

  const size_t first_view = views_.size();
  for (const std::byte* block : blocks)
    views_.push_back(shape_.layout.View(block + head.offset));
  const int open_rows = scan.prefill.length % kernels::kBlockTokens;
  if (scan.next == std::ssize(head.blocks) && open_rows > 0)
    views_.push_back(head.open.View(open_rows));
  scan.prefill.blocks = std::span(views_).subspan(first_view);
  scan.prefill.first_block = head.first_block + first;
  scan.prefill.resumes = first > 0;
  prefills_.push_back(scan.prefill);
}

void PrefillPipeline::Flush() {
  if (!builds_.empty()) backend_.Summarize(shape_.layout, builds_);
  if (!prefills_.empty()) backend_.Prefill(shape_, prefills_);
  builds_.clear();
  prefills_.clear();
  views_.clear();
}

}  // namespace psa::worker
