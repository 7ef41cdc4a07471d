#include "worker/layers/embedding_table.h"

#include <xxhash.h>

#include "base/status_macros.h"
#include "kernels/weight_codes.h"
#include "model/errors.h"

namespace psa::worker {

EmbeddingTable::EmbeddingTable(const model::Model& model) : model_(model) {
  const Tensor& table = model.weights().embedding;
  row_.resize(table.row_bytes());
  checksums_.resize(table.rows);
  for (int64_t row = 0; row < table.rows; ++row)
    checksums_[row] = XXH3_64bits(table.row(row), row_.size());
}

absl::Status EmbeddingTable::Read(int32_t token, std::span<float> embedding) {
  const Tensor& table = model_.weights().embedding;
  PSA_RETURN_IF_ERROR(model_.ReadRow(table, token, row_.data()));
  if (XXH3_64bits(row_.data(), row_.size()) != checksums_[token]) {
    PSA_RETURN_IF_ERROR(model_.CheckUnchanged());
    return model::Changed("the file with the embeddings");
  }
  kernels::DequantizeRow({table.type, 1, table.columns, row_.data()}, 0,
                         embedding);
  return absl::OkStatus();
}

}  // namespace psa::worker
