#include "worker/layers/embedding_table.h"

#include <xxhash.h>

#include <algorithm>

#include "base/status_macros.h"
#include "kernels/weights/weight_codes.h"
#include "model/errors.h"

namespace psa::worker {

EmbeddingTable::EmbeddingTable(const model::Model& model, const Tensor& table)
    : model_(model),
      table_(table),
      checksums_(table.rows),
      row_(table.row_bytes()) {
  constexpr int64_t kRowsAtOnce = 1024;
  for (int64_t first = 0; first < table.rows; first += kRowsAtOnce) {
    const Tensor rows =
        table.Slice(first, std::min(kRowsAtOnce, table.rows - first));
    for (int64_t row = 0; row < rows.rows; ++row)
      checksums_[first + row] = XXH3_64bits(rows.row(row), row_.size());
    model.ReleasePages(rows.view());
  }
}

absl::Status EmbeddingTable::Read(int32_t token, std::span<float> embedding) {
  PSA_RETURN_IF_ERROR(model_.ReadRow(table_, token, row_.data()));
  if (XXH3_64bits(row_.data(), row_.size()) != checksums_[token]) {
    PSA_RETURN_IF_ERROR(model_.CheckUnchanged());
    return model::Changed("the file with the embeddings");
  }
  kernels::DequantizeRow({table_.type, 1, table_.columns, row_.data()}, 0,
                         embedding);
  return absl::OkStatus();
}

}  // namespace psa::worker
