#include "worker/layers/mtp_input.h"

namespace psa::worker {

MtpInput::MtpInput(const model::MtpInputWeights& weights, WeightLoader& load,
                   const LayerResources& resources)
    : resources_(resources),
      widths_{static_cast<int>(weights.projection.columns),
              static_cast<int>(weights.projection.columns)},
      embedding_norm_(load.Norm(weights.embedding_norm)),
      hidden_norm_(load.Norm(weights.hidden_norm)),
      projection_(load(weights.projection)) {
  resources.workspace.Reserve(widths_);
}

void MtpInput::Forward(const Batch& batch, const kernels::Rows& embeddings) {
  kernels::Backend& backend = resources_.backend;
  const int rows = batch.rows;
  const auto [scratch, pairs] = resources_.workspace.Take(rows, widths_);
  // All the embeddings come first, and then all the hidden states.
  const kernels::Rows halves = scratch.Reshaped(embeddings.width);
  const kernels::Rows hidden = halves.Slice(rows, rows);
  embedding_norm_(embeddings, halves.Slice(0, rows));
  for (const BatchEntry& entry : batch.entries)
    backend.Upload(entry.previous_hidden_states, hidden.row(entry.first_row));
  hidden_norm_(hidden, hidden);

  order_.clear();
  for (int row = 0; row < rows; ++row)
    order_.insert(order_.end(), {row, rows + row});
  backend.GatherRows(halves, order_, pairs.Reshaped(embeddings.width));
  backend.MatMul(pairs, batch.decode_rows,
                 {{kernels::Product{projection_.get(), embeddings}}});
}

}  // namespace psa::worker
