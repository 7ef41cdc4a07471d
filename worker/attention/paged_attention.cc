#include "worker/attention/paged_attention.h"

#include "base/status_macros.h"

namespace psa::worker {

void PagedAttention::Store(const LayerAttention& layer, const Batch& batch) {
  appends_.clear();
  sealed_.clear();
  // Reserved, since a reallocation would leave `appends_` dangling.
  sealed_.reserve((batch.rows / kernels::kBlockTokens + batch.entries.size()) *
                  (layer.keys.width / layer.shape.layout.head_size));
  for (const BatchEntry& entry : batch.entries) {
    const int open_rows = entry.cache->length() % kernels::kBlockTokens;
    const size_t filled =
        (open_rows + entry.tokens.size()) / kernels::kBlockTokens;
    int offset = 0;
    for (const BlockTable& head : entry.cache->block_tables(layer.kv_layer)) {
      for (const kvstore::BlockId block : std::span(head.blocks).last(filled))
        sealed_.push_back(pool_.Address(block) + head.offset);
      appends_.push_back({.keys = layer.keys.row(entry.first_row) + offset,
                          .values = layer.values.row(entry.first_row) + offset,
                          .stride = layer.keys.width,
                          .tokens = static_cast<int>(entry.tokens.size()),
                          .open = head.open,
                          .open_rows = open_rows,
                          .sealed = std::span(sealed_).last(filled)});
      offset += layer.shape.layout.head_size;
    }
  }
  backend_.AppendKv(layer.shape.layout, appends_);
}

absl::Status PagedAttention::Attend(const LayerAttention& layer,
                                    const Batch& batch) {
  prefill_.Attend(layer, batch);
  PSA_RETURN_IF_ERROR(pool_.status());
  return decode_.Attend(layer, batch.decodes());
}

}  // namespace psa::worker
