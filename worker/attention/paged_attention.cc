#include "worker/attention/paged_attention.h"

#include "base/status_macros.h"

namespace psa::worker {

void CachedAttention::Store(int layer, const Batch& batch,
                            const Activations& rows) {
  appends_.clear();
  sealed_.clear();
  // The appends point into it, so it must not grow by itself.
  sealed_.reserve((batch.rows / kernels::kBlockTokens + batch.entries.size()) *
                  kv_heads_);
  for (const BatchEntry& entry : batch.entries) {
    const int open_rows = entry.cache->length() % kernels::kBlockTokens;
    const size_t filled =
        (open_rows + entry.tokens.size()) / kernels::kBlockTokens;
    int offset = 0;
    for (const HeadCache& head :
         entry.cache->heads().subspan(layer * kv_heads_, kv_heads_)) {
      for (const kvstore::BlockId block : std::span(head.blocks).last(filled))
        sealed_.push_back(pool_.Address(block));
      appends_.push_back({.keys = rows.keys.row(entry.first_row) + offset,
                          .values = rows.values.row(entry.first_row) + offset,
                          .stride = rows.keys.width,
                          .tokens = static_cast<int>(entry.tokens.size()),
                          .open = head.open,
                          .open_rows = open_rows,
                          .sealed = std::span(sealed_).last(filled)});
      offset += layout_.head_size;
    }
  }
  backend_.AppendKv(layout_, appends_);
}

absl::Status CachedAttention::Attend(int layer, const Batch& batch,
                                     const Activations& rows) {
  scan_.Run(layer, batch, rows.queries, rows.outputs, rows.scratch);
  PSA_RETURN_IF_ERROR(pool_.status());
  return decode_.Attend(layer, batch.decodes(), rows.queries, rows.outputs,
                        rows.scratch);
}

}  // namespace psa::worker
