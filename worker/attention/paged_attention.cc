#include "worker/attention/paged_attention.h"

#include "base/status_macros.h"

namespace psa::worker {

void PagedAttention::Store(const LayerAttention& layer, const Batch& batch) {
  if (InfoOf(kv_type_).rotates_values) backend_.Hadamard(layer.values);
  sealed_.clear();
  // Reserved, since a reallocation would leave `appends_` dangling.
  sealed_.reserve((batch.rows / kernels::kBlockTokens + batch.entries.size()) *
                  (layer.keys.width / layer.shape.layout.head_size));
  // Rows that fill a block may go straight to the sealed one. But the earlier
  // rows of a decode read the open block, so its last row is stored after them.
  const auto held_back = [](const BatchEntry& entry) {
    return entry.decode && entry.rows() > 1 &&
                   entry.end_position() % kernels::kBlockTokens == 0
               ? 1
               : 0;
  };
  for (const bool last : {false, true}) {
    appends_.clear();
    for (const BatchEntry& entry : batch.entries) {
      const int cut = entry.rows() - held_back(entry);
      AddAppends(layer, entry, last ? cut : 0, last ? entry.rows() : cut);
    }
    if (!appends_.empty()) backend_.AppendKv(layer.shape.layout, appends_);
  }
}

void PagedAttention::AddAppends(const LayerAttention& layer,
                                const BatchEntry& entry, int begin, int end) {
  if (begin == end) return;
  const int open_rows =
      (entry.sequence->length() + begin) % kernels::kBlockTokens;
  const size_t filled = (open_rows + end - begin) / kernels::kBlockTokens;
  const int row = entry.first_row + begin;
  int offset = 0;
  for (const BlockTable& head :
       entry.sequence->tables().OfLayer(layer.kv_layer)) {
    for (size_t i = head.blocks.size() - filled; i < head.blocks.size(); ++i) {
      sealed_.push_back(
          {pool_.Address(head.blocks[i]) + head.offset, head.SketchOf(i)});
    }
    appends_.push_back({.keys = layer.keys.row(row) + offset,
                        .values = layer.values.row(row) + offset,
                        .stride = layer.keys.width,
                        .tokens = end - begin,
                        .open = head.open,
                        .open_rows = open_rows,
                        .sealed = std::span(sealed_).last(filled)});
    offset += layer.shape.layout.head_size;
  }
}

absl::Status PagedAttention::Attend(const LayerAttention& layer,
                                    const Batch& batch) {
  ranked_rows_.clear();
  for (const BatchEntry& entry : batch.prefills())
    ranked_rows_.push_back(decode_.PromptRows(layer, entry));
  PSA_RETURN_IF_ERROR(prefill_.Attend(layer, batch, ranked_rows_));
  for (size_t i = 0; i < ranked_rows_.size(); ++i) {
    PSA_RETURN_IF_ERROR(
        decode_.AttendPromptRows(layer, batch.prefills()[i], ranked_rows_[i]));
  }
  PSA_RETURN_IF_ERROR(decode_.Attend(layer, batch.decodes()));
  if (InfoOf(kv_type_).rotates_values) backend_.Hadamard(layer.outputs);
  return absl::OkStatus();
}

}  // namespace psa::worker
